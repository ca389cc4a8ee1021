package boundary

import (
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/paulmach/orb"
)

func names(hits []Hit) string {
	var all []string
	for _, h := range hits {
		all = append(all, h.Name)
	}
	return strings.Join(all, ",")
}

func TestWhatAPolygonContains(t *testing.T) {
	for name, c := range map[string]struct {
		rings   string
		in, out []orb.Point
	}{
		"a hole": {"[[[0,0],[9,0],[9,9],[0,9]],[[3,3],[6,3],[6,6],[3,6]]]", []orb.Point{{1, 1}, {0, 0}, {9, 4}}, []orb.Point{{4, 4}, {10, 4}}},
		"the antimeridian, with a hole beyond": {"[[[170,0],[-170,0],[-170,9],[170,9]],[[-178,3],[-176,3],[-176,6],[-178,6]]]",
			[]orb.Point{{175, 4}, {180, 4}, {-180, 4}, {-172, 4}}, []orb.Point{{0, 4}, {-177, 4}, {-169, 4}, {169, 4}}},
		"the antimeridian, from the east": {"[[[-170,0],[-170,9],[170,9],[170,0]]]", []orb.Point{{175, 4}, {-175, 4}}, []orb.Point{{0, 4}}},
		"longitudes past 180":             {"[[[170,0],[190,0],[190,9],[170,9]]]", []orb.Point{{175, 4}, {-175, 4}}, []orb.Point{{0, 4}}},
		"corners on both sides of 180":    {"[[[170,0],[180,0],[-180,0],[-170,0],[-170,9],[-180,9],[180,9],[170,9]]]", []orb.Point{{175, 4}, {-175, 4}}, []orb.Point{{0, 4}}},
		"cut at 180":                      {"[[[-180,0],[-170,0],[-170,9],[-180,9]]]", []orb.Point{{180, 4}, {-175, 4}}, []orb.Point{{175, 4}}},
		"the world":                       {"[[[-180,-90],[180,-90],[180,90],[-180,90]]]", []orb.Point{{0, 0}, {180, 4}, {-105, 40}}, nil},
		"a polar cap":                     {"[[[-180,-70],[0,-65],[180,-70],[180,-90],[-180,-90]]]", []orb.Point{{0, -80}, {170, -80}}, []orb.Point{{0, 0}}},
	} {
		s := read(t, collection(uri, polygon(c.rings)))
		index := NewIndex(s.Boundaries)
		for _, point := range append(c.in, s.Boundaries[0].Parts[0].Inside()) {
			if len(index.At(point)) != 1 {
				t.Errorf("%s: %v is not inside once", name, point)
			}
		}
		for _, point := range c.out {
			if len(index.At(point)) != 0 {
				t.Errorf("%s: %v is inside", name, point)
			}
		}
	}
}

func TestIndexAgreesWithALinearSearch(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	anywhere := func() orb.Point { return orb.Point{random.Float64()*360 - 180, random.Float64()*120 - 60} }
	var all []*Boundary
	for range 1000 {
		all = append(all, &Boundary{Parts: []Part{NewPart(anywhere().Bound().Pad(random.Float64() * 10).ToPolygon())}})
	}
	index := NewIndex(all)
	for range 1000 {
		point, want := anywhere(), 0
		for _, b := range all {
			if b.Parts[0].Contains(point) {
				want++
			}
		}
		if hits := index.At(point); len(hits) != want || want > 1 && hits[1].Part.Smaller(hits[0].Part) {
			t.Fatalf("%v: %d hits, want %d with the smallest first", point, len(hits), want)
		}
	}
}
