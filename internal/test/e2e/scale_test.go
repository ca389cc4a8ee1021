package e2e

import (
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/ecrit/psaproute"
	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/internal/places/placedb"
	"github.com/emsvc/emsvc/internal/test/testenv"
	"github.com/emsvc/emsvc/locdb"
)

// largeSite is a grid of jagged PSAP boundaries, with wall jacks spread over it. Each jack has two database rows: one for a relay's
// port, and one for a switch port behind it.
type largeSite struct {
	rows, boundaries int
	office           offlinePONA
}

func (c largeSite) file(name string) string { return filepath.Join(string(c.office), name) }

// around returns a point some cells from the centre of a boundary.
func (c largeSite) around(boundary int, cells, turns float64) (north, east float64) {
	side := int(math.Ceil(math.Sqrt(float64(c.boundaries))))
	cell := 25 / float64(side)
	sin, cos := math.Sincos(2 * math.Pi * turns)
	return 25 + cell*(float64(boundary/side)+cells*sin), -120 + cell*(float64(boundary%side)+cells*cos)
}

func jackHop(jack int) chain.Hop {
	node := jack / 48
	return chain.Hop{Node: chain.MAC{2, 1, 0, 0, byte(node >> 8), byte(node)}, Port: uint16(1 + jack%48), Medium: chain.MediumEthernet, KeyNumber: 1}
}

func newLargeSite(b *testing.B, rows, boundaries int) largeSite {
	const corners = 200
	c := largeSite{rows, boundaries, newOfflinePONA(b)}
	random := rand.New(rand.NewPCG(1, 2))
	var text []byte
	for i := range boundaries {
		text = fmt.Appendf(text, `{"properties":{"ServiceURI":"sip:%d@%s;transport=tcp"},"geometry":{"type":"Polygon","coordinates":[[`, i, lab.PSAPAddress)
		for corner := range corners {
			north, east := c.around(i, 0.45+0.15*random.Float64(), float64(corner)/corners)
			text = fmt.Appendf(text, "%s[%.6f,%.6f]", ","[:min(corner, 1)], east, north)
		}
		text = append(text, "]]}}\n"...)
	}
	c.office.write(b, "psaps.geojson", string(text))
	text = []byte("node,chassis,port,country,city,street,number,floor,room,latitude,longitude\n")
	for jack := range rows / 2 {
		hop := jackHop(jack)
		north, east := c.around(jack%boundaries, 0.44*random.Float64(), random.Float64())
		text = fmt.Appendf(text, "%s,,%d,US,Boulder,Pine Street,%d,3,,%.6f,%.6f\n", hop.Node, hop.Port, jack, north, east)
		text = fmt.Appendf(text, ",sw%d,Gi1/0/1,US,Boulder,Pine Street,%[1]d,3,301,%.6f,%.6f\n", jack, north, east)
	}
	c.office.write(b, "places.csv", string(text))
	if output, err := c.office.command("import places.csv").CombinedOutput(); err != nil {
		b.Fatalf("%s: %v", output, err)
	}
	return c
}

// round returns a function that resolves and routes calls from random jacks, and gives the nanoseconds for each.
func (c largeSite) round(b *testing.B) func() float64 {
	places, err := locdb.OpenPlaces(c.file("state/" + placedb.FileName))
	testenv.Check(b, err)
	b.Cleanup(func() { testenv.Check(b, places.Close()) })
	router, err := psaproute.Open(psaproute.Config{Boundaries: []string{c.file("psaps.geojson")}}, psaproute.Options{})
	testenv.Check(b, err)
	var db locdb.DB
	random := rand.New(rand.NewPCG(3, 4))
	return func() float64 {
		const calls = 2000
		began := time.Now()
		for range calls {
			jack := random.IntN(c.rows / 2)
			where := db.Resolve(locdb.Query{
				Site:  locdb.Site{Places: places},
				Chain: chain.Chain{}.Push(jackHop(jack), chain.Key{}, 0).Push(chain.Hop{Node: chain.MAC{2}, Medium: chain.MediumEthernet, KeyNumber: 1}, chain.Key{}, 0),
				Key:   func(chain.Hop) (chain.Key, bool) { return chain.Key{}, true },
				Seen:  locdb.Sighting{Chassis: fmt.Sprint("sw", jack), ChassisPort: "Gi1/0/1"},
			})
			if where.Place.Room != "301" || len(router.Route(began, "urn:service:sos", where.Verified).URIs) == 0 {
				b.Fatal("lost", where.Steps)
			}
		}
		return float64(time.Since(began)) / calls
	}
}

// peakMegabytes returns the peak memory of a real PONA that handles one call. With LoST, the PONA also reads every location, to
// prefetch its mapping.
func (c largeSite) peakMegabytes(b *testing.B, withLoST bool) (megabytes float64) {
	testenv.Check(b, lab.Run(b.Context(), installed, func(s *lab.Site) {
		host, caller := s.Host("pona"), s.Host("caller")
		outside := s.Outside(host)
		centre := outside.PSAP(lab.PSAPAddress)
		s.Cable(host, "eth1", caller, "eth0")
		lab.Must(os.Mkdir(host.File("state"), 0o700))
		lab.Must(os.Symlink(c.file("state/"+placedb.FileName), host.File("state/"+placedb.FileName)))
		config := `ports = ["eth1"]` + lab.Address + lab.Routing + fmt.Sprintf("boundaries = [%q]\n", c.file("psaps.geojson"))
		if withLoST {
			serveLoST(s, outside, func(string) string { return lostNotFound })
			config += lostRouting
		}
		pona := host.PONA(config)
		pona.AwaitReady()
		if withLoST {
			pona.AwaitAlarm("10000")
		}
		s.Dial(caller, centre, "112")
		status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pona.PID()))
		lab.Must(err)
		_, peak, _ := strings.Cut(string(status), "VmHWM:")
		_, err = fmt.Sscan(peak, &megabytes)
		lab.Must(err)
	}))
	return megabytes / 1024
}

// BenchmarkScale compares a small site with a large one, and reports medians. It alternates between them, so that a busy machine
// slows both alike.
func BenchmarkScale(b *testing.B) {
	testenv.Root(b)
	large := newLargeSite(b, 1_000_000, 6000)
	smallRound, largeRound := newLargeSite(b, 100, 10).round(b), large.round(b)
	var few, many []float64
	for b.Loop() {
		few, many = append(few, smallRound()), append(many, largeRound())
	}
	median := func(all []float64) float64 { return slices.Sorted(slices.Values(all))[len(all)/2] }
	ratio := median(many) / median(few)
	plain := large.peakMegabytes(b, false)
	fetching := large.peakMegabytes(b, true)
	for unit, value := range map[string]float64{"ns/op": 0, "ns/small": median(few), "ns/large": median(many), "ratio": ratio, "MB": plain, "MB-with-LoST": fetching} {
		b.ReportMetric(value, unit)
	}
	if ratio >= 3 || max(plain, fetching) >= 300 {
		b.Errorf("the large site costs %.1f times as much, and %.0f MB, or %.0f with LoST", ratio, plain, fetching)
	}
}
