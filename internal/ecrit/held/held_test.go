package held

import (
	"bytes"
	"encoding/xml"
	"io"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/ecrit/pidf"
	"github.com/emsvc/emsvc/internal/test/testenv"
	"github.com/emsvc/emsvc/location"
)

func known() Target {
	d := pidf.Supplier{Name: "R&D", Domain: "example.org", Contact: "tel:+15550100", Language: "en"}.Anonymous("secret")
	d.Method, d.Place.Civic = "Wiremap", location.Civic{Country: "DE", Street: "Süd <&>"}
	d.Place.Position = location.Position{Latitude: new(1.0), Longitude: new(2.0), Radius: 30}
	return Target{Document: d, URIs: []string{"https://example.org/location/a"}, Expires: time.Now(), Routes: func(service string) Routes {
		if service == "urn:service:sos.fire.forest" {
			return Routes{"urn:service:sos.fire", []string{"sip:fire@example.org", "sip:second@example.org", "sips:third@example.org"}}
		}
		return Routes{URIs: []string{"sip:default@example.org"}}
	}}
}

// find has a device with an address and a position, one with only an address, and one with no location.
func find(identity Identity) (Target, bool) {
	target := known()
	switch identity {
	case Identity{MAC: chain.MAC{2, 0, 0, 0, 0, 0xAB}}, Identity{Address: netip.MustParseAddr("192.0.2.5")}, Identity{URI: "sip:a@example.org"}, Identity{URI: "sip:a@[::1]"}:
	case Identity{Address: netip.MustParseAddr("2001:db8::1")}:
		target.Place.Position = location.Position{}
	case Identity{URI: "sip:nowhere@example.org"}:
		target.Place = location.Location{}
	default:
		return Target{}, false
	}
	return target, true
}

func post(body io.Reader) *http.Request {
	r := httptest.NewRequest(http.MethodPost, "/", body)
	r.Header.Set("Content-Type", heldType+";charset=UTF-8")
	return r
}

func query(r *http.Request) *httptest.ResponseRecorder {
	w := httptest.NewRecorder()
	Query(w, r, netip.MustParseAddr("192.0.2.5"), find)
	return w
}

func dereference(r *http.Request) *httptest.ResponseRecorder {
	w := httptest.NewRecorder()
	Dereference(w, r, known(), true)
	return w
}

func locationRequest(inside string) string {
	return `<locationRequest xmlns="` + namespace + `">` + inside + `</locationRequest>`
}

func device(identifiers string) string {
	return `<device xmlns="` + namespace + `:id">` + identifiers + `</device>`
}

func exactly(types string) string { return `<locationType exact="true">` + types + `</locationType>` }

func routing(service string) string {
	return `<requestRoutingInformation xmlns="` + namespace + `:ri" service="` + service + `"/>`
}

const civic, geodetic, uriSet = `id="civic"`, `id="geodetic"`, "<locationUriSet"

// The answer in each case must have the wanted texts in their order, and none of the unwanted texts.
var cases = map[string]struct {
	serve            func(*http.Request) *httptest.ResponseRecorder
	request          string
	wanted, unwanted []string
}{
	"the client itself":     {query, locationRequest(""), []string{uriSet, civic, geodetic}, []string{"<device", "routingInformation"}},
	"in order":              {query, locationRequest("<locationType>geodetic civic</locationType>"), []string{geodetic, civic}, []string{uriSet}},
	"only civic":            {query, locationRequest(exactly("civic")), []string{civic}, []string{geodetic, uriSet}},
	"only a URI":            {query, locationRequest(exactly("locationURI")), []string{uriSet}, []string{"<presence"}},
	"any is not exact":      {query, locationRequest(exactly("any")), []string{uriSet, civic, geodetic}, nil},
	"a type is lacking":     {query, locationRequest(exactly("geodetic") + device(`<ip v="6">2001:db8::1</ip>`)), []string{"cannotProvideLiType"}, nil},
	"another type is given": {query, locationRequest("<locationType>geodetic</locationType>" + device(`<ip v="6">2001:db8::1</ip>`)), []string{civic, `<ip v="6">`}, nil},
	"a MAC":                 {query, locationRequest(device("<fqdn>a</fqdn><mac>\n 02:00:00:00:00:ab </mac>")), []string{civic, "<mac>02-00-00-00-00-AB</mac>"}, []string{"fqdn"}},
	"a MAC as a URI":        {query, locationRequest(device("<uri>mac:0200000000AB</uri>")), []string{civic, "<uri>mac:0200000000AB<"}, nil},
	"a mapped address":      {query, locationRequest(device(`<ip v="6">::ffff:192.0.2.5</ip>`)), []string{civic, `<ip v="4">192.0.2.5<`}, nil},
	"a URI":                 {query, locationRequest(device("<uri>sip:a@example.org</uri>")), []string{civic, "<uri>sip:a@example.org<"}, nil},
	"an IPv6 URI":           {query, locationRequest(device("<uri>sip:a@[::1]</uri>")), []string{civic, "<device"}, nil},
	"an unknown MAC":        {query, locationRequest(device("<mac>02-00-00-00-00-01</mac>")), []string{"locationUnknown"}, nil},
	"no location":           {query, locationRequest(device("<uri>sip:nowhere@example.org</uri>")), []string{"locationUnknown"}, nil},
	"a bad MAC":             {query, locationRequest(device("<mac>02-00</mac>")), []string{"badIdentifier"}, nil},
	"a bad URI":             {query, locationRequest(device("<uri>nonsense</uri>")), []string{"badIdentifier"}, nil},
	"an IMSI":               {query, locationRequest(device("<imsi>11235550123</imsi>")), []string{"badIdentifier"}, nil},
	"a broader service":     {query, locationRequest(routing("urn:service:sos.fire.forest")), []string{`"urn:service:sos.fire">`, "sip:fire@", "sips:third@"}, []string{"second"}},
	"the default route":     {query, locationRequest(routing("urn:service:sos.%")), []string{`"urn:service:sos" defaultRoute="true"`, "sip:default@"}, nil},
	"half a request":        {query, locationRequest("<a>"), []string{"xmlError"}, nil},
	"nothing":               {query, "", []string{"xmlError"}, nil},
	"no HELD":               {query, "<locationRequest/>", []string{"unsupportedMessage"}, nil},

	"a dereference":          {dereference, locationRequest(routing("urn:service:sos")), []string{civic, geodetic}, []string{uriSet, "routingInformation"}},
	"a URI for a URI":        {dereference, locationRequest("<locationType>locationURI</locationType>"), []string{civic}, []string{uriSet}},
	"only a URI for a URI":   {dereference, locationRequest(exactly("locationURI")), []string{"cannotProvideLiType"}, nil},
	"an identity with a URI": {dereference, locationRequest(device("<mac>02-00-00-00-00-AB</mac>")), []string{"requestError"}, nil},
}

func TestAnswers(t *testing.T) {
	for name, c := range cases {
		w := c.serve(post(strings.NewReader(c.request)))
		if h := w.Header(); w.Code != http.StatusOK || !strings.HasPrefix(h.Get("Content-Type"), heldType) || !strings.Contains(h.Get("Cache-Control"), "no-store") {
			t.Errorf("%s: %d, %v", name, w.Code, h)
		}
		rest := w.Body.String()
		for _, want := range c.wanted {
			var found bool
			_, rest, found = strings.Cut(rest, want)
			if !found {
				t.Errorf("%s lacks %s:\n%s", name, want, w.Body)
			}
		}
		for _, text := range c.unwanted {
			if strings.Contains(w.Body.String(), text) {
				t.Errorf("%s has %s:\n%s", name, text, w.Body)
			}
		}
	}
}

func expectValid(t *testing.T, schema string, documents map[string][]byte) {
	t.Helper()
	lint := exec.Command(testenv.Program(t, "xmllint"), "--nonet", "--noout", "--schema", testenv.Corpus(t, "schemas/"+schema))
	lint.Dir = t.TempDir()
	for name, text := range documents {
		testenv.Check(t, os.WriteFile(filepath.Join(lint.Dir, name), text, 0o600))
		lint.Args = append(lint.Args, name)
	}
	if output, err := lint.CombinedOutput(); err != nil {
		t.Errorf("%v\n%s", err, output)
	}
}

func TestAnswersAreValid(t *testing.T) {
	get := httptest.NewRequest(http.MethodGet, "/", nil)
	answers := map[string][]byte{"GET": dereference(get).Body.Bytes()}
	for name, c := range cases {
		answers[name] = c.serve(post(strings.NewReader(c.request))).Body.Bytes()
	}
	expectValid(t, "held.xsd", answers)
	get.Header.Set("Accept", pidfType)
	expectValid(t, "pidf-lo.xsd", map[string][]byte{"bare": dereference(get).Body.Bytes()})
}

func TestAnswersTheRFCExamples(t *testing.T) {
	paths, _ := filepath.Glob(testenv.Corpus(t, "examples/held/*Request.xml"))
	answers := map[string][]byte{}
	for _, path := range paths {
		text, err := os.ReadFile(path)
		testenv.Check(t, err)
		answer := query(post(bytes.NewReader(text))).Body.Bytes()
		answers[filepath.Base(path)] = answer
		if !bytes.Contains(answer, []byte(geodetic)) {
			t.Errorf("%s got %s", path, answer)
		}
	}
	if len(answers) != 7 {
		t.Errorf("%d requests", len(answers))
	}
	expectValid(t, "held.xsd", answers)
}

// endlessUpload is a request body that never ends. It counts the bytes that were read.
type endlessUpload struct{ taken int }

func (e *endlessUpload) Read(p []byte) (int, error) {
	e.taken += len(p)
	return copy(p, bytes.Repeat([]byte(" "), len(p))), nil
}

func TestRefusals(t *testing.T) {
	var upload endlessUpload
	if w := query(post(&upload)); w.Code != http.StatusRequestEntityTooLarge || upload.taken > maxRequest+1 {
		t.Errorf("an endless request got %d after %d bytes", w.Code, upload.taken)
	}
	if w := dereference(post(strings.NewReader(locationRequest(strings.Repeat("<a>", 20_000))))); w.Code != http.StatusRequestEntityTooLarge {
		t.Errorf("a deep request got %d", w.Code)
	}
	entity := `<!DOCTYPE a [<!ENTITY e "civic">]>` + locationRequest("<locationType>&e;</locationType>")
	if w := query(post(strings.NewReader(entity))); !strings.Contains(w.Body.String(), "xmlError") {
		t.Errorf("an entity got %s", w.Body)
	}
	form := post(strings.NewReader(locationRequest("")))
	form.Header.Set("Content-Type", "text/plain")
	if w := query(form); w.Code != http.StatusNotAcceptable {
		t.Errorf("plain text got %d", w.Code)
	}
}

func FuzzRequest(f *testing.F) {
	for _, c := range cases {
		f.Add(c.request)
	}
	f.Fuzz(func(t *testing.T, text string) {
		asked, fetched := query(post(strings.NewReader(text))), dereference(post(strings.NewReader(text)))
		for _, w := range []*httptest.ResponseRecorder{asked, fetched} {
			var root struct{ XMLName xml.Name }
			if w.Code != http.StatusRequestEntityTooLarge && (xml.Unmarshal(w.Body.Bytes(), &root) != nil || root.XMLName.Space != namespace) {
				t.Errorf("%d: %s", w.Code, w.Body)
			}
		}
		if strings.Contains(fetched.Body.String(), uriSet) {
			t.Errorf("a dereference gave a URI: %s", fetched.Body)
		}
	})
}
