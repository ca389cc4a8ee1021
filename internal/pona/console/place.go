package console

import (
	"cmp"
	"slices"
	"strings"

	"github.com/emsvc/emsvc/location"
)

// Place is a location, split into the parts that the web page shows in different sizes.
type Place struct {
	// Address is the street address, and Spot is the floor and room within the building. Either may be empty.
	Address   string   `json:"address,omitempty"`
	Building  string   `json:"building,omitempty"`
	Spot      string   `json:"spot,omitempty"`
	Latitude  *float64 `json:"latitude,omitempty"`
	Longitude *float64 `json:"longitude,omitempty"`
}

// PlaceOf splits a location into its parts.
func PlaceOf(l location.Location) Place {
	labelled := func(label, value string) string {
		if value == "" {
			return ""
		}
		return label + " " + value
	}
	p := Place{
		Building: l.Building, Latitude: l.Latitude, Longitude: l.Longitude,
		Spot: join(labelled("Floor", l.Floor), labelled("Unit", l.Unit), labelled("Room", l.Room), labelled("Seat", l.Seat), l.Details),
	}
	outside := location.Location{Civic: l.Civic}
	outside.Building, outside.Floor, outside.Unit, outside.Room, outside.Seat, outside.Details = "", "", "", "", "", ""
	if !outside.IsZero() {
		p.Address = outside.String()
	}
	return p
}

func (p Place) name() string {
	return cmp.Or(join(cmp.Or(p.Building, p.Address), p.Spot), "No address")
}

func join(parts ...string) string {
	return strings.Join(slices.DeleteFunc(parts, func(part string) bool { return part == "" }), " · ")
}
