package config

import (
	"errors"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/emsvc/emsvc/internal/test/testenv"
	"github.com/emsvc/emsvc/location"
)

type settings struct {
	StateDir string                  `toml:"state_dir"`
	Ports    []string                `toml:"ports"`
	Hook     string                  `toml:"hook"`
	Clsact   bool                    `toml:"clsact"`
	Window   time.Duration           `toml:"window"`
	Trusted  []netip.Prefix          `toml:"trusted"`
	Location location.Location       `toml:"location"`
	Port     map[string]portSettings `toml:"port"`
	Uplink   *uplink                 `toml:"uplink"`
}

type portSettings struct {
	Hook     string            `toml:"hook"`
	VLANs    []uint16          `toml:"vlans"`
	Location location.Location `toml:"location"`
}

type uplink struct {
	NextHop string `toml:"next_hop"`
}

const example = `# A comment.
ports = "eth0"
clsact = true
window = "90m"
trusted = [
  "192.0.2.0/24",
]
uplink.next_hop = "b"

[location]
RD = "Main"
floor = 3
latitude = 1
longitude = -2.5

[port."eth0.5"]
vlans = [1, 0x10]
location = { room = "A" }
`

func TestLoad(t *testing.T) {
	dir := t.TempDir()
	path := filepath.Join(dir, "a.toml")
	got := settings{Hook: "default"}
	if _, err := Load(path, &got); !errors.Is(err, os.ErrNotExist) || !errors.As(err, new(Error)) {
		t.Errorf("without a file: %v", err)
	}
	testenv.Check(t, os.WriteFile(path, []byte("\uFEFF"+strings.ReplaceAll(example, "\n", "\r\n")), 0o600))
	file, err := Load(path, &got)
	testenv.Check(t, err)
	want := settings{
		Ports: []string{"eth0"}, Hook: "default", Clsact: true, Window: 90 * time.Minute,
		Trusted: []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24")}, Uplink: &uplink{"b"},
		Location: location.Location{Civic: location.Civic{Street: "Main", Floor: "3"}, Position: location.Position{Latitude: new(1.0), Longitude: new(-2.5)}},
		Port:     map[string]portSettings{"eth0.5": {VLANs: []uint16{1, 16}, Location: location.Location{Civic: location.Civic{Room: "A"}}}},
	}
	if diff := cmp.Diff(want, got, cmpopts.EquateComparable(netip.Prefix{})); diff != "" {
		t.Error(diff)
	}
	for want, key := range map[string]Key{
		":8: uplink.next_hop":              {"uplink", "next_hop"},
		":11: location.street":             {"location", "street"},
		":10: location.city":               {"location", "city"},
		`:18: port."eth0.5".location.room`: {"port", "eth0.5", "location", "room"},
		": hook":                           {"hook"},
	} {
		if got := file.Errorf(key, "wrong").Error(); got != path+want+": wrong" {
			t.Errorf("got %q, want %q", got, want)
		}
	}
	if !file.Has("location", "street") || file.Has("hook") {
		t.Error("Has is wrong")
	}
	for given, want := range map[string]string{"": "", "/a": "/a", "a": filepath.Join(dir, "a")} {
		if got := file.Resolve(given); got != want {
			t.Errorf("%q resolves to %q", given, got)
		}
	}
}

func TestMistakes(t *testing.T) {
	for text, want := range map[string]string{
		"\nprots = []":                  `a.toml:2: prots: unknown key; did you mean "ports"?`,
		"State-Dir = 'a'":               `a.toml:1: State-Dir: unknown key; did you mean "state_dir"?`,
		"[locaton]":                     `a.toml:1: locaton: unknown key; did you mean "location"?`,
		"[location]\nlat = 1":           `a.toml:2: location.lat: unknown key; did you mean "latitude"?`,
		"[location]\nstree = 1":         `a.toml:2: location.stree: unknown key; did you mean "street"?`,
		"[location]\nhouse_number = 1":  `a.toml:2: location.house_number: unknown key; did you mean "number"?`,
		"[location]\nports = []":        `a.toml:2: location.ports: unknown key; it belongs at the top of the file`,
		"[port.eth0]\nroom = 1":         `a.toml:2: port.eth0.room: unknown key; it belongs in the location table`,
		"next_hop = 'a'":                `a.toml:1: next_hop: unknown key; it belongs in the uplink table`,
		"[port.eth0]\nzzzzzz = 1":       `a.toml:2: port.eth0.zzzzzz: unknown key; the keys here are hook, vlans, location`,
		"[location]\nA3 = 1\ncity = 2":  `a.toml:3: location.city: is another name for A3`,
		"hook =\u00a0'tc'":              `a.toml:1: U+00A0 comes from a web page`,
		"\nhook = “tc”":                 `a.toml:2: U+201C comes from a web page`,
		"window = 90":                   `a.toml:1: window: must be a time with its unit`,
		"clsact = 'yes'":                `a.toml:1: clsact: must be true or false`,
		"hook = 2026-01-02":             `a.toml:1: hook: must be text in quotes`,
		"trusted = ['x']":               `a.toml:1: trusted: netip.ParsePrefix("x")`,
		"location = 'here'":             `a.toml:1: location: must be a table, as in [location]`,
		"\n[[port]]":                    `a.toml:2: port: must be a table`,
		"location.latitude = '1,5'":     `a.toml:1: location.latitude: must be a number`,
		"port.a.vlans = [65536]":        `a.toml:1: port.a.vlans: must be a whole number from 0 to 65535`,
		"port.a.vlans = -1":             `a.toml:1: port.a.vlans: must be a whole number from 0 to 65535`,
		"window = 1\nclsact = 1":        "a.toml:1: window: …\na.toml:2: clsact: ",
		"\nhook = tc\n":                 `a.toml:2: …, in "hook = tc"`,
		"\nhook = 'tc\n":                `a.toml:2: …, in "hook = 'tc"`,
		"hook = 'a'\n\nhook = 'b'":      `a.toml:3: …, in "hook = 'b'"`,
		"[location]\n\n[location]":      `a.toml:3: …, in "[location]"`,
		"[location]\npostal_code = 012": `a.toml:2: …, in "postal_code = 012"`,
	} {
		_, err := parse("a.toml", []byte(text), new(settings))
		pattern := regexp.MustCompile("^" + strings.ReplaceAll(regexp.QuoteMeta(want), "…", ".*"))
		if !errors.As(err, new(Error)) || !pattern.MatchString(err.Error()) {
			t.Errorf("%q:\n got %v\nwant %s", text, err, want)
		}
	}
}

func FuzzParse(f *testing.F) {
	for _, seed := range []string{example, "", "[[port.a]]\nhook = {}", "'' = [{a.b = 1}]", "ports = [", "port = {a = {vlans = [[1]]}}"} {
		f.Add([]byte(seed))
	}
	located := regexp.MustCompile(`^a\.toml:[1-9]\d*: `)
	f.Fuzz(func(t *testing.T, text []byte) {
		if _, err := parse("a.toml", text, new(settings)); err != nil && (!errors.As(err, new(Error)) || !located.MatchString(err.Error())) {
			t.Errorf("no file and line in: %v", err)
		}
	})
}
