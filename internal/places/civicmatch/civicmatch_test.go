package civicmatch

import (
	"testing"

	"github.com/emsvc/emsvc/location"
)

func TestWithin(t *testing.T) {
	address := location.Civic{Country: "US", State: "NY", City: "New York", Street: "Broadway"}
	for _, c := range []struct {
		area location.Civic
		want bool
	}{
		{address, true},
		{location.Civic{State: "New York", City: " new  YORK"}, true},
		{location.Civic{State: "NY", City: "Albany"}, false},
		{location.Civic{City: "New York", Floor: "3"}, false},
		{location.Civic{}, false},
	} {
		if got := Within(address, c.area); got != c.want {
			t.Errorf("%+v: got %t", c.area, got)
		}
	}
}

func TestOverlapAndOrder(t *testing.T) {
	state := PatternOf(location.Civic{Country: "US", State: "NY"})
	albany, buffalo := PatternOf(location.Civic{City: "Albany"}), PatternOf(location.Civic{City: "Buffalo"})
	if !state.Overlaps(albany) || albany.Overlaps(buffalo) {
		t.Error("patterns must overlap unless they differ in an element that both have")
	}
	if albany.Compare(state) >= 0 || albany.Compare(buffalo) != 0 {
		t.Error("a city must come before a state, and rank with another city")
	}
}
