package locdb_test

import (
	"fmt"
	"net/netip"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/places/placedb"
	"github.com/emsvc/emsvc/internal/places/placefile"
	"github.com/emsvc/emsvc/internal/test/testenv"
	"github.com/emsvc/emsvc/locdb"
)

func importedPlaces(t testing.TB, text string) *locdb.Places {
	t.Helper()
	path := filepath.Join(t.TempDir(), placedb.FileName)
	w, err := placedb.Lock(path)
	testenv.Check(t, err)
	defer w.Close()
	var files placefile.Import
	files.Add(t.Context(), "site.csv", []byte(text))
	edit, err := files.Edit(w.Reader)
	testenv.Check(t, err)
	plan, err := w.Plan(edit)
	testenv.Check(t, err)
	testenv.Check(t, w.Commit(t.Context(), plan, placedb.Author{}, func(float64) {}))
	places, err := locdb.OpenPlaces(path)
	testenv.Check(t, err)
	t.Cleanup(func() { testenv.Check(t, places.Close()) })
	return places
}

const everyKind = `key,room
node 02:00:00:00:00:01,node
node 02:00:00:00:00:01 port eth0,port
bssid 02:00:00:00:00:*,wide
bssid 02:00:00:00:00:1*,narrow
bssid 02:00:00:00:00:11,exact
chassis 10-DA-43-02-F9-FF,switch
chassis 10-DA-43-02-F9-FF port GigabitEthernet1/0/1,port
subnet 10.0.0.0/8,wide
subnet 10.10.10.128,narrow
subnet 2001:db8:1234:4600::,six
terminal 02:00:00:00:00:01,desk
`

func TestPlacesFindTheMostExact(t *testing.T) {
	p := importedPlaces(t, everyKind)
	room := func(place locdb.Place, found bool) string {
		if !found {
			return "-"
		}
		return place.Location.Room
	}
	one, address := chain.MAC{2, 5: 1}, netip.MustParseAddr
	for want, got := range map[string][]string{
		"node port - - desk":  {room(p.Node(one)), room(p.NodePort(one, "eth0")), room(p.NodePort(one, "eth1")), room(p.NodePort(one, "")), room(p.Terminal(one))},
		"exact narrow wide -": {room(p.BSSID(chain.MAC{2, 5: 0x11})), room(p.BSSID(chain.MAC{2, 5: 0x1F})), room(p.BSSID(one)), room(p.BSSID(chain.MAC{2, 4: 1}))},
		"switch port - -":     {room(p.Switch("10da.4302.f9ff")), room(p.SwitchPort("10:da:43:02:f9:ff", "Gi1/0/1")), room(p.SwitchPort("10da4302f9ff", "Gi1/0/2")), room(p.SwitchPort("10da4302f9ff", " "))},
		"narrow wide six - -": {
			room(p.Subnet(address("::ffff:10.10.10.200"))), room(p.Subnet(address("10.10.10.100"))), room(p.Subnet(address("2001:db8:1234:4600::1%eth0"))),
			room(p.Subnet(address("11.0.0.1"))), room(p.Subnet(netip.Addr{})),
		},
	} {
		if strings.Join(got, " ") != want {
			t.Errorf("%v, not %s", got, want)
		}
	}
	distinct := 0
	for range p.Locations() {
		distinct++
	}
	if all := slices.Collect(p.All()); len(all) != 11 || distinct != 8 || all[0].Source != "site.csv row 4" {
		t.Errorf("%d locations in %v", distinct, all)
	}
}

func TestNoPlacesFindNothing(t *testing.T) {
	missing, err := locdb.OpenPlaces(filepath.Join(t.TempDir(), "absent"))
	testenv.Check(t, err)
	closed := importedPlaces(t, everyKind)
	for range closed.All() { // which must not hold it up
		testenv.Check(t, closed.Close())
	}
	for _, p := range []*locdb.Places{nil, missing, closed} {
		if _, found := p.Node(chain.MAC{2, 5: 1}); found || slices.Collect(p.All()) != nil || p.Close() != nil {
			t.Errorf("%v has places", p)
		}
	}
}

// BenchmarkPlaces asks for radios all over the file, each of which has a location of its own.
func BenchmarkPlaces(b *testing.B) {
	radio := func(i int) chain.MAC { return chain.MAC{2, 0, 0, byte(i >> 16), byte(i >> 8), byte(i)} }
	for _, count := range []int{100, 1_000_000} {
		b.Run(fmt.Sprint(count), func(b *testing.B) {
			text := []byte("bssid,country,state,city,street,number,postal_code,floor,room,latitude,longitude\n")
			for i := range count {
				text = fmt.Appendf(text, "%s,US,CO,Boulder,Pine Street,1619,80302,3,%d,40.0213,-105.2749\n", radio(i), i)
			}
			places := importedPlaces(b, string(text))
			for i := 0; b.Loop(); i = (i + 7919) % count {
				if _, found := places.BSSID(radio(i)); !found {
					b.Fatal("lost", radio(i))
				}
			}
		})
	}
}
