package location

import (
	"bytes"
	"encoding/hex"
	"errors"
	"math"
	"math/rand/v2"
	"reflect"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/emsvc/emsvc/internal/test/testenv"
)

func at(latitude, longitude float64) Position {
	return Position{Latitude: &latitude, Longitude: &longitude}
}

func (p Position) high(metres float64) Position   { p.Altitude = &metres; return p }
func (p Position) within(metres float64) Position { p.Radius = metres; return p }

func unhex(s string) []byte {
	b, _ := hex.DecodeString(s)
	return b
}

// The worked examples of RFC 6225, appendices C.1 and B.1.
const (
	operaHouse = "4BBC49360D492E6E2EC313C00021B341"
	whiteHouse = "484DCB98634765ED42C41440000F0001"
)

func TestDecodeLCI(t *testing.T) {
	for name, c := range map[string]struct {
		lci  string
		want Position
	}{
		"uncertainty form":       {operaHouse, at(-33.8570095, 151.2152005).high(33.69921875).within(142)}, // 2^-10 degrees each way
		"resolution form":        {whiteHouse, at(38.897647, -77.0366).high(15).within(250)},
		"floors are not metres":  {"484DCB98634765ED42C42440000F0001", at(38.897647, -77.0366).within(250)},
		"zeros":                  {strings.Repeat("00", 16), Position{}},
		"equator at Greenwich":   {strings.Repeat("00", 15) + "41", at(0, 0)},
		"beyond the North Pole":  {"00B6000000" + strings.Repeat("00", 10) + "41", Position{}},
		"uncertainty is unknown": {"03" + operaHouse[2:], at(-33.8570095, 151.2152005).high(33.69921875)},
	} {
		if diff := cmp.Diff(c.want, LCI(unhex(c.lci)).Position(), cmpopts.EquateApprox(0, 1e-7)); diff != "" {
			t.Errorf("%s: %s", name, diff)
		}
	}
}

func TestEncodeLCI(t *testing.T) {
	want := LCI(unhex(operaHouse))
	want[10], want[11] = 0x10, 0 // we never know the altitude's uncertainty
	if got := at(-33.8570095, 151.2152005).high(33.7).within(0.0007105 * metresPerDegree).LCI(); got != want {
		t.Errorf("got %X, want %X", got, want)
	}
}

func TestLCIKeepsThePointAndNeverShrinksTheRadius(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	positions := []Position{at(90, 180).within(1), at(-90, -180).high(-maxAltitude).within(maxRadius), at(0, 0).within(1e-9)}
	for range 5000 {
		positions = append(positions, at(random.Float64()*180-90, random.Float64()*360-180).
			high(random.Float64()*9000-500).within(math.Pow(10, random.Float64()*6)))
	}
	for _, p := range positions {
		got := p.LCI().Position()
		if !got.Known() || p.distance(got) > 0.003 || got.Radius < p.Radius || got.Radius > 4*p.Radius+1 ||
			p.Altitude != nil && math.Abs(*got.Altitude-*p.Altitude) > 0.5/altitudeUnit {
			t.Fatal(cmp.Diff(p, got))
		}
	}
}

// The tags and the table of elements say the same thing twice.
func TestElementsAgreeWithTags(t *testing.T) {
	var c Civic
	elements, types := c.elements(), map[uint8]bool{}
	for i, field := range reflect.VisibleFields(reflect.TypeOf(c)) {
		e := elements[i]
		if e.value != reflect.ValueOf(&c).Elem().Field(i).Addr().Interface() || types[e.caType] ||
			field.Tag.Get("toml") != e.key || field.Tag.Get("json") != e.key+",omitempty" || i > 0 && field.Tag.Get("rfc") != e.name {
			t.Errorf("%s does not match %+v", field.Name, e)
		}
		types[e.caType] = true
	}
}

func TestBinaryForm(t *testing.T) {
	want := Location{Civic{Country: "DE", City: "Köln", Floor: "2"}, at(1, -1).within(30)}
	wire := unhex("4c020000004ffe0000000000000000" + "41" + "0000001e" + "4445" + "03054bc3b66c6e" + "1b0132")
	if got, err := want.AppendBinary(nil); err != nil || !bytes.Equal(got, wire) {
		t.Errorf("got %x, %v, want %x", got, err, wire)
	}
	var got Location
	testenv.Check(t, got.UnmarshalBinary(append(wire, 200, 1, 'x', countryType, 2, 'F', 'R')))
	for name, bad := range map[string][]byte{
		"no country": wire[:countryAt], "no length": wire[:len(wire)-2], "no value": wire[:len(wire)-1], "two lines": append(wire, 28, 1, '\n'),
	} {
		if got.UnmarshalBinary(bad) == nil {
			t.Errorf("%s: accepted", name)
		}
	}
	if diff := cmp.Diff(want, got); diff != "" {
		t.Error(diff)
	}
}

func FuzzUnmarshalBinary(f *testing.F) {
	f.Add(make([]byte, elementsAt))
	f.Add(unhex(operaHouse + "0000006d" + "4155" + "1b0132"))
	f.Add(unhex(whiteHouse + "ffffffff" + "5553" + "22ff"))
	f.Fuzz(func(t *testing.T, b []byte) {
		var first, second Location
		if first.UnmarshalBinary(b) != nil {
			return
		}
		again, err := first.AppendBinary(nil)
		testenv.Check(t, err)
		testenv.Check(t, second.UnmarshalBinary(again))
		if diff := cmp.Diff(first, second); diff != "" {
			t.Error(diff)
		}
	})
}

func TestCheckNamesTheField(t *testing.T) {
	for key, wrong := range map[string][]Location{
		"country":   {{Civic: Civic{Country: "us"}}, {Civic: Civic{Country: "USA"}}, {Civic: Civic{Country: "U1"}}},
		"room":      {{Civic: Civic{Room: "a\r\nb"}}, {Civic: Civic{Room: "\xff"}}, {Civic: Civic{Room: strings.Repeat("é", 128)}}},
		"latitude":  {{Position: at(151, -33)}, {Position: at(math.NaN(), 0)}, {Position: Position{Latitude: new(1.0)}}},
		"longitude": {{Position: at(0, -181)}, {Position: Position{Longitude: new(1.0)}}},
		"altitude":  {{Position: at(0, 0).high(math.Inf(1))}, {Position: Position{}.high(3)}},
		"radius":    {{Position: at(0, 0).within(-1)}, {Position: at(0, 0).within(math.NaN())}, {Position: Position{Radius: 3}}},
	} {
		for i, l := range wrong {
			if err, ok := errors.AsType[*FieldError](l.Check()); !ok || err.Key != key {
				t.Errorf("%s %d: got %v", key, i, l.Check())
			}
		}
	}
}

func office() Location {
	return Location{Civic{
		Country: "US", State: "NY", City: "Albany", StreetPredirection: "N", Street: "Main", StreetSuffix: "St",
		Number: "1", PostalCode: "12203", Floor: "3", Room: "301",
	}, at(42.65, -73.75).high(40)}
}

func TestString(t *testing.T) {
	for want, l := range map[string]Location{
		"1 N Main St, floor 3, room 301, Albany, NY 12203, US (42.65, -73.75)": office(),
		"(0, 100)":         {Position: at(0, 100)},
		"Kent":             {Civic: Civic{County: "Kent"}},
		"location unknown": {},
	} {
		if got := l.String(); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestRefine(t *testing.T) {
	for name, c := range map[string]struct {
		exact     Location
		want      string
		contained bool
	}{
		"nothing":      {Location{}, office().String(), true},
		"a seat":       {Location{Civic: Civic{Seat: "7"}}, "1 N Main St, floor 3, room 301, seat 7, Albany, NY 12203, US (42.65, -73.75)", true},
		"same floor":   {Location{Civic: Civic{Floor: "3"}}, "1 N Main St, floor 3, Albany, NY 12203, US (42.65, -73.75)", true},
		"room":         {Location{Civic: Civic{Room: "302"}}, "1 N Main St, floor 3, room 302, Albany, NY 12203, US (42.65, -73.75)", false},
		"floor":        {Location{Civic: Civic{Floor: "4"}}, "1 N Main St, floor 4, Albany, NY 12203, US (42.65, -73.75)", false},
		"number":       {Location{Civic: Civic{Street: "MAIN", Number: "9"}}, "9 N MAIN St, Albany, NY 12203, US", false},
		"postal code":  {Location{Civic: Civic{Street: "Main", PostalCode: "12204"}}, "N Main St, Albany, NY 12204, US", false},
		"suffix alone": {Location{Civic: Civic{StreetSuffix: "Ave"}}, "N Main Ave, Albany, NY 12203, US", false},
		"namesake":     {Location{Civic: Civic{Street: "Main", StreetSuffix: "Ave"}}, "Main Ave, Albany, NY, US", false},
		"street":       {Location{Civic: Civic{Street: "Elm"}}, "Elm, Albany, NY, US", false},
		"country":      {Location{Civic: Civic{Country: "CA"}}, "CA", false},
		"next door":    {Location{Position: at(42.651, -73.75)}, "1 N Main St, floor 3, room 301, Albany, NY 12203, US (42.651, -73.75)", true},
		"across town":  {Location{Position: at(42.67, -73.75)}, "Albany, NY, US (42.67, -73.75)", false},
		"far away":     {Location{Position: at(41.88, -87.63)}, "US (41.88, -87.63)", false},
	} {
		if got := office().Refine(c.exact).String(); got != c.want {
			t.Errorf("%s: got %q, want %q", name, got, c.want)
		}
		if got := office().Contains(c.exact); got != c.contained {
			t.Errorf("%s: Contains is %t", name, got)
		}
	}
	if office().Refine(Location{Civic: Civic{Floor: "4"}}).Altitude != nil || office().Address().Altitude != nil {
		t.Error("the altitude outlived its floor")
	}
}

func TestRefineKeepsAllOfTheExactPlace(t *testing.T) {
	random := rand.New(rand.NewPCG(3, 4))
	place := func() (l Location) {
		for _, e := range l.elements() {
			if random.IntN(5) == 0 {
				*e.value = []string{"AA", "BB"}[random.IntN(2)]
			}
		}
		if random.IntN(2) == 0 {
			l.Position = at(random.Float64()/100, 0)
		}
		return l
	}
	for range 2000 {
		l, exact := place(), place()
		refined := l.Refine(exact)
		for i, e := range exact.elements() {
			if *e.value != "" && *refined.elements()[i].value != *e.value {
				t.Fatalf("%v refined by %v lost its %s", l, exact, e.key)
			}
		}
		if !refined.Contains(exact) || !cmp.Equal(refined.Refine(exact), refined) {
			t.Fatalf("%v refined by %v is not settled: %v", l, exact, refined)
		}
	}
}
