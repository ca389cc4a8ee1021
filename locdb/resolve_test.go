package locdb_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/location"
	"github.com/emsvc/emsvc/locdb"
)

const wire, radio, tunnel = chain.MediumEthernet, chain.MediumWiFi, chain.MediumTunnel

func node(n int) chain.MAC { return chain.MAC{2, 5: byte(n)} }

func at(c location.Civic, north, east float64) location.Location {
	return location.Location{Civic: c, Position: location.Position{Latitude: &north, Longitude: &east}}
}

var mainStreet = at(location.Civic{State: "CO", Street: "Main Street", Number: "1"}, 40, -105)

func inRoom(floor, room string) location.Location {
	l := mainStreet
	l.Floor, l.Room = floor, room
	return l
}

func port(medium chain.Medium, own bool, l location.Location) locdb.Port {
	return locdb.Port{Number: 1, Name: "p", Address: chain.MAC{2, 4: 1}, Medium: medium, Own: own, Location: l}
}

// line builds nodes 1, 2 and so on with a port each, from the PONA down. Only the first few have keys.
func line(enrolled int, ports ...locdb.Port) (*locdb.DB, locdb.Query) {
	db, q := new(locdb.DB), locdb.Query{Key: func(h chain.Hop) (chain.Key, bool) { return chain.Key{}, h.KeyNumber > 0 }}
	for i, p := range slices.Backward(ports) {
		hop := chain.Hop{Node: node(i + 1), Port: p.Number, Medium: p.Medium, Source: node(99)}
		if i < enrolled {
			hop.KeyNumber = 1
			db.Report(hop.Node, []locdb.Port{p})
		} else {
			db.Claim(hop.Node, []locdb.Port{p})
		}
		q.Chain = q.Chain.Push(hop, chain.Key{}, 0)
	}
	return db, q
}

const header = "key,street,floor,room,latitude,longitude\n"

func TestTheDatabaseOverridesTheNodesReport(t *testing.T) {
	const relay, main = "node 02:00:00:00:00:02", "1 Main Street, %sCO (40, -105)"
	for name, c := range map[string]struct {
		rows, want string
		port       locdb.Port
		overruled  bool
	}{
		"another room":          {relay + " port p,,4,401,,", fmt.Sprintf(main, "floor 4, room 401, "), port(wire, true, inRoom("3", "301")), true},
		"a more exact word":     {relay + " port p,Main Street,3,,,", fmt.Sprintf(main, "floor 3, room 301, "), port(wire, true, inRoom("3", "301")), false},
		"port before node":      {relay + ",,2,,,\n" + relay + " port p,,4,,,", fmt.Sprintf(main, "floor 4, "), port(radio, false, mainStreet), false},
		"a radio by its BSSID":  {"bssid 02:00:00:00:01:0*,,4,,,", fmt.Sprintf(main, "floor 4, "), port(radio, false, mainStreet), false},
		"a wire is no radio":    {"bssid 02:00:00:00:01:0*,,4,,,", fmt.Sprintf(main, ""), port(wire, false, mainStreet), false},
		"node's room, by radio": {relay + ",,2,201,,", fmt.Sprintf(main, "floor 2, room 201, "), port(radio, false, location.Location{}), false},
		"node's room, by wire":  {relay + ",,2,201,,", fmt.Sprintf(main, ""), port(wire, false, location.Location{}), false},
		"a cable to the annex":  {relay + " port p,Elm,1,,,", "Elm, floor 1, CO", port(wire, false, mainStreet), false},
		"a cable to China":      {relay + " port p,Elm,1,,40,105", fmt.Sprintf(main, ""), port(wire, false, mainStreet), true},
	} {
		db, q := line(2, port(wire, false, mainStreet), c.port)
		q.Places = importedPlaces(t, header+c.rows+"\n")
		if r := db.Resolve(q); r.Place.String() != c.want || (r.Hops[0].Overruled != "") != c.overruled || r.Place != r.Verified {
			t.Errorf("%s: %s, by %q", name, r.Place, r.Steps)
		}
	}
}

func TestALinkSpansOnlySoFar(t *testing.T) {
	north := func(km float64) locdb.Port {
		return port(radio, true, at(location.Civic{Street: "Far"}, 40+km/111.32, -105))
	}
	civic := func(c location.Civic) locdb.Port { return port(wire, true, location.Location{Civic: c}) }
	top, nowhere, moving := port(wire, false, mainStreet), port(wire, false, location.Location{}), north(500)
	moving.Moving = true
	for name, c := range map[string]struct {
		ports    []locdb.Port
		spans    locdb.Spans
		conflict bool
	}{
		"within a wire":             {ports: []locdb.Port{top, north(9)}},
		"beyond a wire":             {ports: []locdb.Port{top, north(11)}, conflict: true},
		"beyond a short wire":       {ports: []locdb.Port{top, north(1)}, spans: locdb.Spans{Wire: 100}, conflict: true},
		"within a radio":            {ports: []locdb.Port{port(radio, false, mainStreet), north(14)}},
		"links add up":              {ports: []locdb.Port{top, nowhere, north(19)}},
		"but no further":            {ports: []locdb.Port{top, nowhere, north(21)}, conflict: true},
		"below an address alone":    {ports: []locdb.Port{top, civic(location.Civic{State: "CO", Street: "Elm"}), north(100)}, conflict: true},
		"another state":             {ports: []locdb.Port{top, civic(location.Civic{State: "NY", Street: "Far"})}, conflict: true},
		"a tunnel":                  {ports: []locdb.Port{port(tunnel, false, mainStreet), north(3000)}},
		"a tunnel to another state": {ports: []locdb.Port{port(tunnel, false, mainStreet), civic(location.Civic{State: "NY", Street: "Far"})}},
		"a ship":                    {ports: []locdb.Port{top, moving}},
	} {
		db, q := line(len(c.ports), c.ports...)
		q.Spans = c.spans
		r := db.Resolve(q)
		description := strings.Contains(strings.Join(r.Notes, ""), "CONFLICT")
		if (r.Hops[0].Beyond != "") != c.conflict || description != c.conflict || (r.Place.Street == "Far") == c.conflict || r.Hops[0].Location.Street != "Far" {
			t.Errorf("%s: %s, by %q", name, r.Place, r.Steps)
		}
	}
}

func TestAConflictGivesAWiredPortNoRoom(t *testing.T) {
	for medium, want := range map[chain.Medium]string{radio: "101", wire: ""} {
		db, q := line(2, port(wire, true, inRoom("1", "101")), port(medium, true, at(location.Civic{}, 0, 0)))
		if r := db.Resolve(q); r.Place.Room != want {
			t.Errorf("%s: %s", medium, r.Place)
		}
	}
}

func TestASwitchPortIsCompletedFromItsSwitch(t *testing.T) {
	places := importedPlaces(t, header+"chassis sw1,Elm,1,closet,,\nchassis sw1 port Gi1/0/1,,2,,,\n")
	if row, _, _ := places.Find(locdb.Sighting{Chassis: "sw1", ChassisPort: "GigabitEthernet1/0/1"}, chain.MAC{}); row.Location.String() != "Elm, floor 2" {
		t.Error(row)
	}
}

func TestClaimsOnlyRefine(t *testing.T) {
	const switches = 200
	random := rand.New(rand.NewPCG(5, 6))
	pick := func(from ...string) string { return from[random.IntN(len(from))] }
	place := func() location.Location {
		c := location.Civic{Country: pick("US", "US", "", "CA"), City: pick("Boulder", "", "Denver"), Street: pick("Main", "", "Elm"), Floor: pick("", "1", "2"), Room: pick("", "A", "B")}
		if random.IntN(3) == 0 {
			return location.Location{Civic: c}
		}
		return at(c, 40+random.NormFloat64()/50, -105)
	}
	rows := "key,description,country,city,street,floor,room,latitude,longitude\n"
	for i := range switches {
		p, position := place(), ","
		if p.Known() {
			position = fmt.Sprint(*p.Latitude, ",-105")
		}
		rows += fmt.Sprintf("chassis sw%d,x,%s,%s,%s,%s,%s,%s\n", i, p.Country, p.City, p.Street, p.Floor, pick("A", "B"), position)
	}
	psap := func(l location.Location) string { return fmt.Sprint(l.City, l.Known() && *l.Latitude > 40) }
	site := locdb.Site{Places: importedPlaces(t, rows), SamePSAP: func(a, b location.Location) bool { return psap(a) == psap(b) }}
	refined := 0
	for range 5000 {
		ports := make([]locdb.Port, 1+random.IntN(4))
		for i := range ports {
			ports[i] = port([]chain.Medium{wire, wire, radio, tunnel}[random.IntN(4)], random.IntN(2) == 0, place())
		}
		enrolled := 1 + random.IntN(len(ports))
		db, q := line(enrolled, ports[:enrolled]...)
		q.Site = site
		want := db.Resolve(q).Place
		db, q = line(enrolled, ports...)
		q.Site, q.Seen.Chassis = site, fmt.Sprint("sw", random.IntN(2*switches))
		r := db.Resolve(q)
		kept := func(was, is string) bool { return was == "" || was == is }
		switch {
		case !cmp.Equal(r.Verified, want) || psap(r.Place) != psap(want) || r.Place.Country != want.Country:
			t.Fatalf("%s became %s, by %q", want, r.Place, r.Steps)
		case !kept(want.Floor, r.Place.Floor) || !kept(want.Room, r.Place.Room) || r.Place.Check() != nil:
			t.Fatalf("%s was overwritten by %s, by %q", want, r.Place, r.Steps)
		case !cmp.Equal(r.Place, want):
			refined++
			if !strings.Contains(r.Place.Details, "unverified claim") {
				t.Fatalf("%s is not marked, by %q", r.Place, r.Steps)
			}
		}
	}
	if refined < 100 {
		t.Errorf("only %d claims were used", refined)
	}
}
