package location

import (
	"math"
	"testing"
)

func TestContradictsIgnoresOnlySpelling(t *testing.T) {
	for _, c := range []struct {
		a, b string
		same bool
	}{
		{"Pine Street", "pine st.", true}, {"Pine Road", "Pine Rd", true}, {"Pine", "Pine Road", true}, {"", "Pine", true},
		{"Hauptstr.", "Hauptstraße", true}, {"Haupt Straße", "Hauptstraße", true}, {"Karl-Marx-Str.", "Karl Marx Straße", true},
		{"Elm", "Elmwood Avenue", false}, {"Pine Road", "Pine Street", false}, {"Oak St", "Oakland St", false}, {"Route 1", "Route 12", false},
	} {
		a, b := Location{Civic: Civic{Street: c.a}}, Location{Civic: Civic{Street: c.b}}
		if (a.Contradicts(b) == "") != c.same || (b.Contradicts(a) == "") != c.same {
			t.Errorf("%q and %q: %q, %q", c.a, c.b, a.Contradicts(b), b.Contradicts(a))
		}
	}
}

func TestBeyond(t *testing.T) {
	in := func(country, state string) Location { return Location{Civic: Civic{Country: country, State: state}} }
	at := func(east, radius float64) Location {
		return Location{Position: Position{Latitude: new(0.0), Longitude: &east, Radius: radius}}
	}
	for _, c := range []struct {
		a, b   Location
		metres float64
		want   string
	}{
		{at(0, 0), at(1, 0), 1000, "111.3 km away"}, {at(0, 0), at(1, 111_000), 1000, ""}, {at(179.999, 0), at(-179.999, 0), 1000, ""},
		{in("US", "CO"), in("US", "NY"), 1000, "in another state"}, {in("US", "CO"), in("US", "Colorado"), 1000, ""},
		{in("US", ""), in("CA", ""), 1000, "in another country"}, {in("US", ""), in("CA", ""), math.Inf(1), ""},
	} {
		if got := c.a.Beyond(c.b, c.metres); got != c.want {
			t.Errorf("%v and %v: %q", c.a, c.b, got)
		}
	}
}
