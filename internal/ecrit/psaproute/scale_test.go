package psaproute

import (
	"bufio"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"testing"
	"time"

	"github.com/emsvc/emsvc/internal/test/testenv"
	"github.com/emsvc/emsvc/location"
)

// country returns n jagged boundaries of 200 corners, whose bounding boxes overlap, and locations inside them.
func country(b *testing.B, n int) (Config, []location.Location) {
	const corners = 200
	random, side := rand.New(rand.NewPCG(1, 2)), int(math.Ceil(math.Sqrt(float64(n))))
	cell := 25 / float64(side)
	centre := func(i int) (north, east float64) { return 25 + cell*float64(i/side), -120 + cell*float64(i%side) }
	file, err := os.Create(filepath.Join(b.TempDir(), "psaps.geojson"))
	testenv.Check(b, err)
	w := bufio.NewWriter(file)
	for i := range n {
		fmt.Fprintf(w, `{"properties":{"DsplayName":"PSAP %d","ServiceURI":"sip:%[1]d@psap.test"},"geometry":{"type":"Polygon","coordinates":[[`, i)
		for corner := range corners {
			north, east := centre(i)
			sin, cos := math.Sincos(2 * math.Pi * float64(corner) / corners)
			reach := cell * (0.45 + 0.15*random.Float64())
			fmt.Fprintf(w, "%s[%.6f,%.6f]", ","[:min(corner, 1)], east+reach*cos, north+reach*sin)
		}
		fmt.Fprintln(w, "]]}}")
	}
	testenv.Check(b, w.Flush())
	testenv.Check(b, file.Close())
	locations := make([]location.Location, 20_000)
	for i := range locations {
		north, east := centre(random.IntN(n))
		sin, cos := math.Sincos(2 * math.Pi * random.Float64())
		reach := cell * 0.44 * math.Sqrt(random.Float64())
		locations[i] = at(north+reach*sin, east+reach*cos)
	}
	return Config{Boundaries: []string{file.Name()}}, locations
}

func heap() float64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc) / (1 << 20)
}

// BenchmarkScale reports median routing times. It alternates between the two sizes, so that a busy machine slows both.
func BenchmarkScale(b *testing.B) {
	var rounds [2]func() float64
	var megabytes, seconds float64
	for i, n := range []int{10, 6000} {
		c, locations := country(b, n)
		before, began := heap(), time.Now()
		r, err := Open(c, Options{})
		testenv.Check(b, err)
		seconds, megabytes = time.Since(began).Seconds(), heap()-before
		rounds[i] = func() float64 {
			began := time.Now()
			for _, loc := range locations {
				if len(r.Route(today, "urn:service:sos", loc).URIs) == 0 {
					b.Fatal("nothing serves", loc)
				}
			}
			return float64(time.Since(began)) / float64(len(locations))
		}
	}
	var few, many []float64
	for b.Loop() {
		few, many = append(few, rounds[0]()), append(many, rounds[1]())
	}
	median := func(all []float64) float64 { return slices.Sorted(slices.Values(all))[len(all)/2] }
	ratio := median(many) / median(few)
	for unit, value := range map[string]float64{"ns/op": 0, "ns/10": median(few), "ns/6000": median(many), "ratio": ratio, "MB": megabytes, "s/load": seconds} {
		b.ReportMetric(value, unit)
	}
	if ratio >= 3 {
		b.Errorf("6,000 boundaries cost %.1f times as much as 10", ratio)
	}
}

func BenchmarkKnowAMillion(b *testing.B) {
	r := open(b, "lost = ['http://lost.test']", Options{}) // The router is never run, so it sends no query.
	loc := location.Location{Civic: boulder.Civic, Position: at(1, 1).Position}
	for b.Loop() {
		r.Know(func(yield func(location.Location) bool) {
			for i := range 1_000_000 {
				loc.Number, loc.Room = fmt.Sprint(i%100), "R"
				if !yield(loc) {
					return
				}
			}
		})
	}
	if len(r.lost.known) != 101 {
		b.Errorf("%d addresses and positions", len(r.lost.known))
	}
}
