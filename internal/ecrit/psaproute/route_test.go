package psaproute

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/emsvc/emsvc/internal/daemon/config"
	"github.com/emsvc/emsvc/internal/test/testenv"
	"github.com/emsvc/emsvc/location"
)

// box returns a GeoJSON feature that reaches from 0° to size° north, and from west° to west+size° east.
func box(user, properties string, west, size float64) string {
	return fmt.Sprintf(`{"properties":{"DsplayName":"%[1]s & <Co>","ServiceURI":"sip:%[1]s@psap.test"%[2]s},"geometry":{"type":"Polygon",
		"coordinates":[[[%[3]v,0],[%[3]v,%[5]v],[%[4]v,%[5]v],[%[4]v,0]]]}}`, user, properties, west, west+size, size)
}

var boxes = `{"features":[` + strings.Join([]string{
	box("county", "", 0, 4), box("campus", "", 1, 1), box("fire", `,"ServiceURN":"urn:emergency:service:responder.fire"`, 0, 2),
	box("old", `,"Expire":"2030-01-01"`, 10, 1), box("new", `,"Effective":"2030-01-01","ServiceNum":"112"`, 10, 1),
	box("gone", `,"Expire":"2040-01-01"`, 20, 1), box("island", `,"ServiceNum":"(559) 600-3111"`, 30, 0.01),
}, ",") + `]}`

const site = `
boundaries = ["psaps.geojson"]
[[routing.rule]]
country = "US"
state = "CO"
uris = ["carrier"]
[[routing.rule]]
postal_code = 80302
uris = ["sip:boulder@psap.test"]
display_name = "Boulder"
[[routing.rule]]
A3 = "Boulder"
service = "police"
uris = ["sip:police@psap.test", "sip:boulder@psap.test"]
[routing.service.enterprise-security]
numbers = [5555]
uris = ["sip:desk@psap.test"]
`

func load(t testing.TB, text string) (Config, error) {
	t.Helper()
	dir := t.TempDir()
	testenv.Check(t, os.WriteFile(filepath.Join(dir, "psaps.geojson"), []byte(boxes), 0o600))
	testenv.Check(t, os.WriteFile(filepath.Join(dir, "pona.toml"), []byte("[routing]\n"+text), 0o600))
	var c struct {
		Routing struct{ Config } `toml:"routing"`
	}
	file, err := config.Load(filepath.Join(dir, "pona.toml"), &c)
	testenv.Check(t, err)
	err = c.Routing.Check(file)
	return c.Routing.Config, err
}

var today = time.Date(2027, 1, 1, 0, 0, 0, 0, time.UTC)

func open(t testing.TB, text string, o Options) *Router {
	t.Helper()
	c, err := load(t, text)
	testenv.Check(t, err)
	r, err := openAt(c, o, func() time.Time { return today })
	testenv.Check(t, err)
	return r
}

func at(latitude, longitude float64) location.Location {
	return location.Location{Position: location.Position{Latitude: &latitude, Longitude: &longitude}}
}

var boulder = location.Location{Civic: location.Civic{Country: "US", State: "co", City: " BOULDER", Street: "Pine", PostalCode: "80302"}}

// users shortens a decision to its service and the users of its URIs.
func users(d Decision) string {
	return strings.NewReplacer("sip:", "", "@psap.test", "", "urn:service:", "").Replace(strings.Join(append([]string{d.Service}, d.URIs...), " "))
}

func TestRoute(t *testing.T) {
	r := open(t, site, Options{})
	both := location.Location{Civic: boulder.Civic, Position: at(3, 3).Position}
	for _, c := range []struct {
		service   string
		loc       location.Location
		years     int
		want, why string
	}{
		{"urn:service:sos", at(3, 3), 0, "sos county", `boundary "county & <Co>" (psaps.geojson feature 1)`},
		{"sos", at(0.5, 1.5), 0, "sos campus county", ""},
		{"URN:service:SOS.Fire", at(0.5, 0.5), 0, "sos.fire fire county", ""},
		{"sos.fire.forest", at(0.5, 0.5), 0, "sos.fire fire county", ""},
		{"fire", at(3, 3), 0, "sos county", "sos.fire: nothing serves it here"},
		{"urn:service:test.sos.fire", at(0.5, 0.5), 0, "test.sos.fire fire county", ""},
		{"\x00", at(3, 3), 0, "sos county", ""},
		{"sos", at(0.5, 10.5), 0, "sos old", "not in force until 2030"},
		{"sos", at(0.5, 10.5), 3, "sos new", "expired at 2030"},
		{"sos", at(50, 50), 0, "", "default route"},
		{"sos", location.Location{}, 0, "", "no latitude"},
		{"sos", boulder, 0, "sos boulder carrier", "rule 2 (80302)"},
		{"sos.police", both, 0, "sos.police police boulder carrier county", ""},
		{"sos.enterprise-security", at(3, 3), 0, "sos.enterprise-security desk county", ""},
	} {
		d := r.Route(today.AddDate(c.years, 0, 0), c.service, c.loc)
		if users(d) != c.want || d.Pending || !strings.Contains(strings.Join(d.Why, "\n"), c.why) {
			t.Errorf("%s at %v: got %q because %q, want %q because %q", c.service, c.loc, users(d), d.Why, c.want, c.why)
		}
	}
}

func TestSiteService(t *testing.T) {
	r := open(t, site, Options{})
	for dialled, want := range map[string]bool{"5555": true, "sos.enterprise-security": true, "urn:service:sos.enterprise-security": true, "911": false, "sos": false, "": false} {
		if urn, ok := r.SiteService(dialled); ok != want || ok && urn != "urn:service:sos.enterprise-security" {
			t.Errorf("%q: got %q, %v", dialled, urn, ok)
		}
	}
}

func TestOnlyABoundaryWithoutSuccessorRaisesAnAlarm(t *testing.T) {
	r := open(t, site, Options{})
	r.now = func() time.Time { return today.AddDate(20, 0, 0) }
	if got := r.Alarms(); !slices.Equal(got, []string{`boundary "gone & <Co>" (psaps.geojson feature 6) has expired, and none replaces it: update the files of routing.boundaries`}) {
		t.Error(got)
	}
}

func TestMistakesInTheConfiguration(t *testing.T) {
	for text, want := range map[string]string{
		`lost = ["lost.test"]`:                                `pona.toml:2: routing.lost: "lost.test" is not a URL`,
		"lost = ['http://a.test']\nlost_tls_only = true":      "not https",
		`lost_domain = "https://a.test"`:                      "not a domain name",
		`lost_services = ["pizza"]`:                           "not one of",
		`boundaries = ["none.geojson"]`:                       "none.geojson: no such file",
		"lost = ['https://a.test']\nlost_ca = 'pona.toml'":    "no PEM certificate",
		"[[routing.rule]]\nuris = ['a']":                      "number 1: names no part of an address",
		"[[routing.rule]]\ncity = 'a'":                        "has no uris",
		"[[routing.rule]]\ncountry = 'USA'":                   "ISO 3166",
		"[[routing.rule]]\ncity='a'\nuris='a'\nservice='fir'": "its service is neither",
		"[routing.service.desk]\nuris = 'a'\nnumbers = 911":   "public emergency number",
		"[routing.service.desk]\nuris = 'a'\nnumbers = '*1'":  "digits",
		"[routing.service.desk]":                              "uris: is missing",
		"[routing.service.sos]\nuris = 'a'":                   "sub-service",
	} {
		c, err := load(t, text)
		if err == nil {
			_, err = Open(c, Options{})
		}
		if _, users := errors.AsType[config.Error](err); !users || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", text, err, want)
		}
	}
}

func TestADamagedBoundaryFileIsLeftOutWhole(t *testing.T) {
	dir := t.TempDir()
	const feature = `{"type":"Feature","properties":{"ServiceURI":"sip:%s@psap.test","ServiceURN":"urn:service:sos"},` +
		`"geometry":{"type":"Polygon","coordinates":[[[%[2]d,0],[%[3]d,0],[%[3]d,1],[%[2]d,1],[%[2]d,0]]]}}` + "\n"
	damaged, good := filepath.Join(dir, "damaged.geojson"), filepath.Join(dir, "good.geojson")
	testenv.Check(t, os.WriteFile(damaged, fmt.Appendf(nil, feature+`{"type":`, "west", 0, 1), 0o600))
	testenv.Check(t, os.WriteFile(good, fmt.Appendf(nil, feature, "east", 2, 3), 0o600))
	r, err := Open(Config{Boundaries: []string{damaged, good}}, Options{})
	if alarms := r.Alarms(); err == nil || len(alarms) != 1 || !strings.Contains(alarms[0], damaged) {
		t.Errorf("the error is %v, and the alarms are %q", err, alarms)
	}
	for longitude, want := range map[float64]string{0.5: "", 2.5: "sos east"} {
		if got := users(r.Route(today, "urn:service:sos", at(0.5, longitude))); got != want {
			t.Errorf("longitude %v is routed to %q, not %q", longitude, got, want)
		}
	}
}
