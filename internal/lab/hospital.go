package lab

import (
	"fmt"
	"strings"

	"github.com/emsvc/emsvc/internal/lab/psap"
	"github.com/emsvc/emsvc/internal/node"
)

// Hospital is an invented campus of three buildings under two PSAPs, with two mistakes for the audit to find.
type Hospital struct {
	PONA *Daemon
	// Relays and Terminals are indexed by host name.
	Relays    map[string]*Daemon
	Terminals map[string]*Host
	PSAP      *psap.PSAP
}

type building struct {
	name, street, number string
	latitude, longitude  float64
	// core names the building's switch, which is connected to the PONA and to the access points.
	core         string
	accessPoints []accessPoint
}

type accessPoint struct{ host, floor, room, terminal string }

var hospitalBuildings = []building{
	{"Main Hospital", "Pine Street", "1619", 40.0213, -105.2749, "switch", []accessPoint{
		{"ap", "3", "301", "terminal"}, {"ap-icu", "2", "214", ""}, {"ap-lobby", "1", "100", ""},
	}},
	{"East Clinic", "Spruce Street", "2040", 40.0205, -105.2697, "switch-clinic", []accessPoint{
		{"ap-clinic", "1", "12", "terminal-clinic"}, {"ap-pharmacy", "", "", ""}, // The missing floor is one of the mistakes.
	}},
	{"Research Wing", "Walnut Street", "1800", 40.0184, -105.2722, "switch-research", []accessPoint{
		{"ap-research", "2", "B27", "terminal-research"},
	}},
}

const hospitalDiagram = `psap ══SIP══ pona ─┬─ switch ──────────┬─ ap ── terminal                    Main Hospital
                   │                   ├─ ap-icu
                   │                   └─ ap-lobby
                   ├─ switch-clinic ───┬─ ap-clinic ── terminal-clinic      East Clinic
                   │                   └─ ap-pharmacy
                   └─ switch-research ─── ap-research ── terminal-research  Research Wing`

// hospitalBoundaries holds the service areas of two PSAPs. The lab's single PSAP answers for both.
const hospitalBoundaries = `{"type": "FeatureCollection", "features": [
{"type": "Feature", "properties": {"DsplayName": "City Dispatch", "ServiceURI": "sip:psap@` + PSAPAddress + `;transport=tcp"},
 "geometry": {"type": "Polygon", "coordinates": [[[-105.29, 40.0182], [-105.2762, 40.0189], [-105.2738, 40.0197], [-105.2712, 40.0194],
  [-105.2690, 40.0186], [-105.255, 40.0191], [-105.255, 40.032], [-105.29, 40.032], [-105.29, 40.0182]]]}},
{"type": "Feature", "properties": {"DsplayName": "University Police", "ServiceURI": "sip:university@` + PSAPAddress + `;transport=tcp"},
 "geometry": {"type": "Polygon", "coordinates": [[[-105.2762, 40.0189], [-105.2771, 40.0158], [-105.2741, 40.009], [-105.2655, 40.010],
  [-105.2668, 40.0163], [-105.2690, 40.0186], [-105.2712, 40.0194], [-105.2738, 40.0197], [-105.2762, 40.0189]]]}}]}`

// hospitalLocations is a file to import. It has the other mistake: the car park's longitude lacks its minus sign.
const hospitalLocations = `bssid,address,building,floor,room,latitude,longitude
02:00:00:00:a0:10,"1619 Pine Street, Boulder, CO 80302",Main Hospital,4,410,40.0213,-105.2749
02:00:00:00:a0:20,"1701 Pine Street, Boulder, CO 80302",Car Park,1,,40.0216,105.2738
`

func (b building) location() string {
	return fmt.Sprintf("\n[location]\ncountry = \"US\"\nstate = \"CO\"\ncity = \"Boulder\"\npostal_code = \"80302\"\n"+
		"street = %q\nnumber = %q\nbuilding = %q\nlatitude = %v\nlongitude = %v\n", b.street, b.number, b.name, b.latitude, b.longitude)
}

// Hospital builds a [Hospital], and waits until every relay is verified. It appends more to the PONA's configuration.
func (s *Site) Hospital(more string) *Hospital {
	const often = "test_interval = \"1s\"\n" // A pulled cable then shows soon.
	top := s.Host("pona")
	h := &Hospital{PSAP: s.Outside(top).PSAP(PSAPAddress), Relays: map[string]*Daemon{}, Terminals: map[string]*Host{}}
	configs := map[*Host]string{}
	for i, b := range hospitalBuildings {
		core := s.Host(b.core)
		s.Cable(core, "eth0", top, fmt.Sprint("eth", i+1))
		configs[core] = often + `ports = ["eth*"]` + b.location()
		for j, a := range b.accessPoints {
			ap := s.Host(a.host)
			s.Cable(ap, "eth0", core, fmt.Sprint("eth", j+1))
			// A veth pair stands in for the radio. Without a terminal, both of its ends are on the access point.
			far, end := ap, "air"
			if a.terminal != "" {
				far = s.Host(a.terminal)
				end = "wlan0"
				h.Terminals[a.terminal] = far
			}
			s.Cable(ap, "wlan0", far, end)
			configs[ap] = often + `ports = ["wlan0", "eth0"]` + b.location() + fmt.Sprintf("floor = %q\nroom = %q\n[port.wlan0]\nmedium = \"802.11\"", a.floor, a.room)
		}
	}
	top.Write("psaps.geojson", hospitalBoundaries)
	h.PONA = top.PONA(often + `ports = ["eth*"]` + hospitalBuildings[0].location() + Routing + "boundaries = [\"psaps.geojson\"]\nprobe_interval = \"1s\"\n" + more)
	for _, host := range s.hosts {
		if config := configs[host]; config != "" {
			h.Relays[host.Name] = host.Relay(h.PONA, config)
		}
	}
	top.Write("places.csv", hospitalLocations)
	h.PONA.Command("locations", "import", "places.csv").Succeed()
	for _, relay := range h.Relays {
		relay.Await("is verified", func(s node.Status) bool { return s.Ready && s.Verified })
	}
	return h
}

// ConsoleKey makes a key for a PONA's console. The role is "viewer" or "administrator".
func (d *Daemon) ConsoleKey(name, role string) string {
	return strings.TrimSpace(d.Command("console", "add", "--role", role, name).Succeed())
}
