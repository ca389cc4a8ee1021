package locdb

import (
	"errors"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"go.etcd.io/bbolt"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/test/testenv"
	"github.com/emsvc/emsvc/location"
)

func mac(n byte) chain.MAC { return chain.MAC{2, 5: n} }

func port(number uint16, own bool, c location.Civic) Port {
	return Port{Number: number, Name: "port", Digest: 7, Own: own, Location: location.Location{Civic: c}}
}

// query tags hops, given nearest the PONA first. Only those with key number 1 get the right key.
func query(hops ...chain.Hop) Query {
	q := Query{Connection: 42, Key: func(h chain.Hop) (chain.Key, bool) { return chain.Key{h.Node[5], h.KeyNumber}, h.KeyNumber > 0 }}
	for _, h := range slices.Backward(hops) {
		q.Chain = q.Chain.Push(h, chain.Key{h.Node[5], 1}, q.Connection)
	}
	return q
}

func TestResolve(t *testing.T) {
	const pona, upstairs, nowhere, unenrolled = 1, 2, 3, 4
	var db DB
	db.Report(mac(pona), []Port{
		port(1, false, location.Civic{Street: "Main", Number: "1"}),
		port(2, true, location.Civic{Street: "Main", Number: "1", Floor: "1", Room: "101"}),
		port(3, false, location.Civic{}), port(4, false, location.Civic{City: "Albany"}),
	})
	db.Report(mac(upstairs), []Port{port(1, false, location.Civic{Floor: "3", Room: "301"}), port(2, true, location.Civic{Street: "Elm"})})
	db.Report(mac(nowhere), []Port{port(1, false, location.Civic{})})
	db.Claim(mac(unenrolled), []Port{
		port(1, true, location.Civic{Floor: "9"}), port(2, true, location.Civic{Street: "Oak", Floor: "9"}), port(3, true, location.Civic{Street: "Ash"}),
	})
	db.Claim(mac(upstairs), []Port{port(1, true, location.Civic{Floor: "13"})})

	wired := func(node byte, number uint16) chain.Hop {
		return chain.Hop{Node: mac(node), Port: number, Medium: chain.MediumEthernet, KeyNumber: 1, Digest: 7}
	}
	radio := func(node byte) chain.Hop { h := wired(node, 1); h.Medium = chain.MediumWiFi; return h }
	edge := func(h chain.Hop) chain.Hop { h.Edge = true; return h }
	stale := func(h chain.Hop) chain.Hop { h.Digest++; return h }
	keyed := func(number uint8, h chain.Hop) chain.Hop { h.KeyNumber = number; return h }
	trunk := wired(pona, 1)

	for name, c := range map[string]struct {
		query               Query
		place, method, note string
	}{
		"no hops":                {query(), "location unknown", "Default", ""},
		"jack":                   {query(wired(pona, 2)), "1 Main, floor 1, room 101", "Wiremap", ""},
		"access point":           {query(wired(pona, 2), radio(upstairs)), "1 Main, floor 3, room 301", "802.11", ""},
		"other street":           {query(trunk, wired(upstairs, 2)), "Elm", "Wiremap", ""},
		"radio on a known jack":  {query(wired(pona, 2), radio(nowhere)), "1 Main, floor 1, room 101", "Wiremap", "further up"},
		"switch on a known jack": {query(wired(pona, 2), wired(nowhere, 1)), "1 Main", "Wiremap", "further up"},
		"stale record":           {query(stale(wired(pona, 2))), "1 Main", "Default", "out of date"},
		"unreported port":        {query(trunk, wired(upstairs, 9)), "1 Main", "Default", "missing"},
		"claimed floor":          {query(trunk, keyed(0, wired(unenrolled, 1))), "1 Main, floor 9, (unverified claim: floor)", "Default", "not be verified"},
		"claim against a floor":  {query(wired(pona, 2), keyed(0, wired(unenrolled, 1))), "1 Main, floor 1, room 101", "Wiremap", "another location: floor 9"},
		"claimed other street":   {query(trunk, keyed(0, wired(unenrolled, 2))), "1 Main", "Default", "another location: Oak"},
		"claim within a city":    {query(wired(pona, 4), keyed(0, wired(unenrolled, 2))), "floor 9, (unverified claim: floor), Albany", "Default", "to be at: Oak, floor 9"},
		"nothing but a claim":    {query(wired(pona, 3), keyed(0, wired(unenrolled, 3))), "location unknown", "Default", "to be at: Ash"},
		"good tag beyond edge":   {query(edge(trunk), radio(upstairs)), "1 Main, floor 3, room 301, (unverified claim: floor, room)", "Default", "not be verified"},
		"bad tag":                {query(trunk, keyed(2, radio(upstairs))), "1 Main", "Default", "not be verified"},
		"borrowed name":          {query(trunk, keyed(0, wired(pona, 2))), "1 Main", "Default", "not be verified"},
	} {
		got := db.Resolve(c.query)
		notes := strings.Join(got.Notes, "\n")
		if got.Place.String() != c.place || got.Method != c.method || !strings.Contains(notes, c.note) || c.note == "" && notes != "" {
			t.Errorf("%s: got %q by %s, with notes %q", name, got.Place, got.Method, notes)
		}
	}

	hops := db.Resolve(query(edge(trunk), radio(upstairs))).Hops
	if len(hops) != 2 || hops[0].Node != mac(upstairs) || hops[0].Verified || !hops[1].Verified {
		t.Errorf("hops, nearest the caller first: %+v", hops)
	}
}

func TestWithoutRecordsTheHopsPositionRefinesTheDefault(t *testing.T) {
	position := location.Position{Latitude: new(42.5), Longitude: new(-73.75)}
	q := query(chain.Hop{Node: mac(1), KeyNumber: 1, Position: position.LCI()})
	q.Default.Civic = location.Civic{Street: "Main", Room: "server room"}
	if got := new(DB).Resolve(q).Place.String(); got != "Main (42.5, -73.75)" {
		t.Errorf("got %q", got)
	}
}

func TestClaimsAreBounded(t *testing.T) {
	var db DB
	for n := range 1000 {
		db.Claim(mac(byte(n)), make([]Port, 200+n%3))
		held := 0
		for _, ports := range db.claims {
			held += len(ports)
		}
		if held != db.claimedPorts || held > maxClaimedPorts || db.claims[mac(byte(n))] == nil {
			t.Fatalf("after claim %d: %d ports held, %d counted", n, held, db.claimedPorts)
		}
	}
}

func TestReportsSurviveARestartAndClaimsDoNot(t *testing.T) {
	path, ports := filepath.Join(t.TempDir(), "locations.db"), []Port{port(1, true, location.Civic{City: "Köln"})}
	db, err := Open(path)
	testenv.Check(t, err)
	db.Report(mac(1), nil)
	testenv.Check(t, db.Save())
	db.Report(mac(1), ports)
	db.Claim(mac(2), ports)
	testenv.Check(t, db.Close())
	db, err = Open(path)
	testenv.Check(t, err)
	defer db.Close()
	if diff := cmp.Diff(map[chain.MAC][]Port{mac(1): ports}, db.reports); diff != "" || db.claims != nil {
		t.Error(diff, db.claims)
	}
}

// sample writes a file without the code under test.
func sample(t *testing.T, version, report string) string {
	path := filepath.Join(t.TempDir(), "locations.db")
	db, err := bbolt.Open(path, 0o600, nil)
	testenv.Check(t, err)
	defer db.Close()
	testenv.Check(t, db.Update(func(tx *bbolt.Tx) error {
		meta, _ := tx.CreateBucket([]byte("meta"))
		reports, _ := tx.CreateBucket([]byte("reports"))
		return errors.Join(meta.Put([]byte("version"), []byte(version)), reports.Put([]byte{2, 0, 0, 0, 0, 1}, []byte(report)))
	}))
	return path
}

func TestFormat(t *testing.T) {
	const report = `[{"number":3,"name":"port","digest":7,"own":true,"location":{"street":"Main","latitude":0,"longitude":1.5}}]`
	db, err := Open(sample(t, "1", report))
	testenv.Check(t, err)
	defer db.Close()
	want := port(3, true, location.Civic{Street: "Main"})
	want.Location.Position = location.Position{Latitude: new(0.0), Longitude: new(1.5)}
	if diff := cmp.Diff([]Port{want}, db.reports[mac(1)]); diff != "" {
		t.Error(diff)
	}
	for want, path := range map[string]string{
		`format version "2", but this program reads version 1`: sample(t, "2", report),
		"the report of node 020000000001 is damaged":           sample(t, "1", report[1:]),
	} {
		if _, err := Open(path); err == nil || err.Error() != path+": "+want {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}
