package locdb_test

import (
	"errors"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/test/testenv"
	"github.com/emsvc/emsvc/location"
	"github.com/emsvc/emsvc/locdb"
)

var today = time.Date(2027, 1, 1, 0, 0, 0, 0, time.UTC)

// attach records that node 2 is connected to a port of the PONA, node 1.
func attach(db *locdb.DB, when time.Time, number uint16, medium chain.Medium) {
	db.Attach(when, chain.Chain{}.Push(chain.Hop{Node: node(2)}, chain.Key{}, 0).Push(chain.Hop{Node: node(1), Port: number, Medium: medium}, chain.Key{}, 0))
}

func kinds(a locdb.Auditor) string {
	var all []string
	for f := range a.All() {
		all = append(all, f.Kind)
	}
	return strings.Join(all, " ")
}

func TestAudit(t *testing.T) {
	const radioRow = "bssid 02:00:00:00:09:01,"
	good, swapped := inRoom("3", "301"), at(inRoom("3", "301").Civic, 40, 105)
	for name, c := range map[string]struct {
		relay      location.Location
		rows, want string
	}{
		"all is well":                 {good, radioRow + "Main,1,,40,-105", ""},
		"no location":                 {location.Location{}, "", "no-location"},
		"placed by the database":      {location.Location{}, "node 02:00:00:00:00:02 port p,,3,,,", ""},
		"no floor":                    {mainStreet, "", "missing-floor"},
		"beyond its link":             {swapped, "", "conflict swapped-coordinates"},
		"against the database":        {good, "node 02:00:00:00:00:02 port p,,4,,,", "conflict"},
		"a port that is gone":         {good, "node 02:00:00:00:00:02 port q,,4,,,", "stale"},
		"a node yet to report":        {good, "node 02:00:00:00:00:03,Main,,,40,-105\nnode 02:00:00:00:00:03 port p,,4,,,", ""},
		"a port of a placed switch":   {good, "chassis sw1,Main,,,40,-105\nchassis sw1 port 1,,4,,,", ""},
		"no street":                   {good, radioRow + ",1,,,", "missing-street"},
		"a radio placed as a subnet":  {good, "place HQ,Main,,,40,-105\n" + radioRow + "Main,,,40,-105", "missing-floor"},
		"a slip onto the site itself": {good, radioRow + "Main,1,,-40,-105", "swapped-coordinates"},
		"rejected":                    {good, radioRow + "Nowhere,1,,40,-105", "invalid-address"},
		"unserved":                    {good, radioRow + "Unserved,1,,40,-105", "no-psap"},
		"not yet answered":            {good, radioRow + "Pending,1,,40,-105", ""},
	} {
		db, _ := line(2, port(wire, false, mainStreet), port(wire, !c.relay.IsZero(), c.relay))
		attach(db, today, 1, wire)
		a := locdb.Auditor{
			Site: locdb.Site{Default: mainStreet}, DB: db, PONA: node(1), Now: today,
			Served: func(l location.Location) (bool, bool) { // by civic rules, so never a position alone
				return !slices.Contains([]string{"", "Unserved", "Pending"}, l.Street), l.Street == "Pending"
			},
			Invalid: func(l location.Location) []string { return map[string][]string{"Nowhere": {"RD"}}[l.Street] },
		}
		if c.rows != "" {
			a.Places = importedPlaces(t, header+c.rows+"\n")
		}
		if got := kinds(a); got != c.want {
			t.Errorf("%s: %q: %v", name, got, slices.Collect(a.All()))
		}
	}
}

func TestAttachmentsAreKeptUntilAccepted(t *testing.T) {
	path := filepath.Join(t.TempDir(), "locations.db")
	db, err := locdb.Open(path)
	testenv.Check(t, err)
	expect := func(now time.Time, want string) {
		t.Helper()
		testenv.Check(t, db.Close())
		db, err = locdb.Open(path)
		testenv.Check(t, err)
		if got := kinds(locdb.Auditor{Site: locdb.Site{Default: mainStreet}, DB: locdb.FromNodes(db.Nodes()), PONA: node(1), Now: now}); got != want {
			t.Fatalf("got %q, want %q", got, want)
		}
	}
	relay := port(radio, true, inRoom("3", "301"))
	db.Report(node(1), []locdb.Port{port(wire, false, mainStreet)})
	db.Report(node(2), []locdb.Port{relay})
	attach(db, today, 1, wire)
	expect(today, "")
	attach(db, today, 2, radio)
	expect(today, "")
	attach(db, today, 3, wire)
	expect(today, "moved")
	db.Accept()
	expect(today, "")
	attach(db, today, 1, wire) // both uplinks are now usual
	expect(today, "")

	attach(db, today, 4, wire)
	expect(today, "moved")
	relay.Digest++ // it is told where it is now
	db.Report(node(2), []locdb.Port{relay})
	attach(db, today, 4, wire)
	expect(today, "")

	later := today.Add(25 * time.Hour)
	expect(later, "stale")
	db.Accept()
	expect(later, "stale")
	testenv.Check(t, errors.Join(db.Retire(later, node(1)), db.Retire(later, node(2))))
	expect(later, "")
	if nodes := db.Nodes(); len(nodes) != 1 || nodes[0].Address != node(1) {
		t.Errorf("not just the PONA is left: %v", nodes)
	}
	testenv.Check(t, db.Close())
}

// A port with a relay at its other end has no callers, and so needs no floor.
func TestTrunksFollowTheRelaysBelow(t *testing.T) {
	path := filepath.Join(t.TempDir(), "locations.db")
	db, err := locdb.Open(path)
	testenv.Check(t, err)
	expect := func(when string, want int) {
		t.Helper()
		a := locdb.Auditor{Site: locdb.Site{Default: mainStreet}, DB: db, PONA: node(9), Now: today}
		if got := a.Node(db.Node(node(1))); len(got) != want {
			t.Errorf("%s: %v", when, got)
		}
	}
	below := port(radio, true, inRoom("3", "301"))
	db.Report(node(1), []locdb.Port{port(wire, true, mainStreet)})
	db.Report(node(2), []locdb.Port{below})
	expect("with nobody below", 1)
	attach(db, today, 1, wire)
	expect("with a relay below", 0)
	attach(db, today, 2, wire)
	expect("while that relay may come back", 0)
	below.Digest++
	db.Report(node(2), []locdb.Port{below})
	expect("once it has moved for good", 1)
	attach(db, today, 1, wire)
	testenv.Check(t, db.Close())
	db, err = locdb.Open(path)
	testenv.Check(t, err)
	expect("after a restart", 0)
	testenv.Check(t, db.Retire(today.Add(25*time.Hour), node(2)))
	expect("once it is forgotten", 1)
	testenv.Check(t, db.Close())
}

func BenchmarkAuditOneOfManyNodes(b *testing.B) {
	db, ports := new(locdb.DB), []locdb.Port{port(wire, true, inRoom("3", "301"))}
	for i := range 10_000 {
		db.Put(locdb.Node{Address: chain.MAC{2, 4: byte(i >> 8), 5: byte(i)}, Ports: ports, Attachment: locdb.Attachment{Path: []locdb.Link{{Node: node(1), Port: uint16(i)}}}})
	}
	for a := (locdb.Auditor{Site: locdb.Site{Default: mainStreet}, DB: db, PONA: node(1)}); b.Loop(); {
		a.Node(db.Node(node(2)))
	}
}
