package location

import (
	"math"
	"math/rand/v2"
	"testing"

	"github.com/google/go-cmp/cmp"
)

// withFields returns an LCI of a position with other six-bit fields, in a form.
func withFields(p Position, form, north, east byte) LCI {
	lci := p.LCI()
	lci[0], lci[5], lci[15] = lci[0]&3|north<<2, lci[5]&3|east<<2, form<<6|1
	return lci
}

func TestTheBoxLiesInsideTheCircle(t *testing.T) {
	random := rand.New(rand.NewPCG(5, 6))
	for range 5000 {
		p := at(random.Float64()*160-80, random.Float64()*358-179).LCI().Position()
		a, b, form := 14+random.IntN(17), 14+random.IntN(17), byte(random.IntN(2))
		edges := func(degrees float64, field int) [2]float64 {
			size := math.Ldexp(1, 9-field)
			if form == resolutionForm {
				return [2]float64{math.Floor(degrees/size) * size, math.Floor(degrees/size)*size + size}
			}
			return [2]float64{degrees - size/2, degrees + size/2}
		}
		got, warning := withFields(p, form, byte(a), byte(b)).Location()
		var farthest float64
		for _, latitude := range edges(*p.Latitude, a) {
			for _, longitude := range edges(*p.Longitude, b) {
				farthest = max(farthest, p.distance(at(latitude, longitude)))
			}
		}
		// The measure here is flat, and so a little off.
		if warning != nil || p.distance(got.Position) != 0 || got.Radius < 0.998*farthest || got.Radius > 1.002*farthest+1 {
			t.Fatalf("form %d, fields %d and %d: %v within %v m (%v), with a corner at %v m", form, a, b, got, got.Radius, warning, farthest)
		}
	}
}

func TestAnImplausibleResolutionIsFlaggedAndMovesNothing(t *testing.T) {
	for _, p := range []Position{at(48.5, 2.25), at(-33.75, 151.125), at(38.875, -77.0625), at(-22.875, -43.25)} {
		for _, bits := range []byte{1, 9, 34, 35, 63} {
			got, warning := withFields(p, resolutionForm, bits, 20).Location()
			if diff := cmp.Diff(p, got.Position); diff != "" || warning == nil {
				t.Errorf("%d bits: %v %s", bits, warning, diff)
			}
		}
	}
}

func TestAltitudeOfOthers(t *testing.T) {
	for field, floor := range map[string]string{
		"2780000F00": "15", "2780000000": "0", "27BFFFFE00": "-2", "2780000180": "1.5", "2000000000": "", "1000000000": "",
	} {
		got, warning := LCI(unhex(whiteHouse[:20] + field + "01")).Location()
		if got.Floor != floor || got.Altitude != nil || warning != nil {
			t.Errorf("%s: floor %q, altitude %v, %v", field, got.Floor, got.Altitude, warning)
		}
	}
}

func TestDecodeCivic(t *testing.T) {
	for name, c := range map[string]struct {
		wire    string
		want    Civic
		doubted bool
	}{
		"street in type 6":  {"uk\x06\x03Elm", Civic{Country: "GB", Street: "Elm"}, false},
		"both street types": {"US\x06\x01A\x22\x03Elm", Civic{Country: "US", StreetGroup: "A", Street: "Elm"}, false},
		"two languages":     {"BE\x00\x02nl\x03\x04Gent\x00\x02fr\x03\x04Gand", Civic{Country: "BE", City: "Gent"}, false},
		"Latin-1":           {"DE\x03\x04K\xf6ln", Civic{Country: "DE", City: "Köln"}, false},
		"control bytes":     {"DE\x1c\x05a\r\nb\x00", Civic{Country: "DE", Room: "a b"}, false},
		"cut short":         {"DE\x1b\x012\x1c\x0420", Civic{Country: "DE", Floor: "2"}, true},
		"no country":        {"\x00\x00\x1b\x012", Civic{Floor: "2"}, true},
	} {
		if got, warning := DecodeCivic([]byte(c.wire)); got != c.want || (warning != nil) != c.doubted {
			t.Errorf("%s: got %+v, %v", name, got, warning)
		}
	}
}
