package location

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

// Location is a civic address, a position, or both. The zero value means unknown.
type Location struct {
	Civic
	Position
}

// Civic is an address in the elements of RFC 5139, whose names the rfc tags give.
type Civic struct {
	Country             string `json:"country,omitempty" toml:"country"`
	State               string `json:"state,omitempty" toml:"state" rfc:"A1"`
	County              string `json:"county,omitempty" toml:"county" rfc:"A2"`
	City                string `json:"city,omitempty" toml:"city" rfc:"A3"`
	District            string `json:"district,omitempty" toml:"district" rfc:"A4"`
	Neighbourhood       string `json:"neighbourhood,omitempty" toml:"neighbourhood" rfc:"A5"`
	StreetGroup         string `json:"street_group,omitempty" toml:"street_group" rfc:"A6"`
	StreetPremodifier   string `json:"street_premodifier,omitempty" toml:"street_premodifier" rfc:"PRM"`
	StreetPredirection  string `json:"street_predirection,omitempty" toml:"street_predirection" rfc:"PRD"`
	Street              string `json:"street,omitempty" toml:"street" rfc:"RD"`
	StreetSuffix        string `json:"street_suffix,omitempty" toml:"street_suffix" rfc:"STS"`
	StreetPostdirection string `json:"street_postdirection,omitempty" toml:"street_postdirection" rfc:"POD"`
	StreetPostmodifier  string `json:"street_postmodifier,omitempty" toml:"street_postmodifier" rfc:"POM"`
	StreetSection       string `json:"street_section,omitempty" toml:"street_section" rfc:"RDSEC"`
	StreetBranch        string `json:"street_branch,omitempty" toml:"street_branch" rfc:"RDBR"`
	StreetSubbranch     string `json:"street_subbranch,omitempty" toml:"street_subbranch" rfc:"RDSUBBR"`
	Number              string `json:"number,omitempty" toml:"number" rfc:"HNO"`
	NumberSuffix        string `json:"number_suffix,omitempty" toml:"number_suffix" rfc:"HNS"`
	Landmark            string `json:"landmark,omitempty" toml:"landmark" rfc:"LMK"`
	Details             string `json:"details,omitempty" toml:"details" rfc:"LOC"`
	Floor               string `json:"floor,omitempty" toml:"floor" rfc:"FLR"`
	Name                string `json:"name,omitempty" toml:"name" rfc:"NAM"`
	PostalCode          string `json:"postal_code,omitempty" toml:"postal_code" rfc:"PC"`
	Building            string `json:"building,omitempty" toml:"building" rfc:"BLD"`
	Unit                string `json:"unit,omitempty" toml:"unit" rfc:"UNIT"`
	Room                string `json:"room,omitempty" toml:"room" rfc:"ROOM"`
	Seat                string `json:"seat,omitempty" toml:"seat" rfc:"SEAT"`
	PlaceType           string `json:"place_type,omitempty" toml:"place_type" rfc:"PLC"`
	PostalCommunity     string `json:"postal_community,omitempty" toml:"postal_community" rfc:"PCN"`
	POBox               string `json:"po_box,omitempty" toml:"po_box" rfc:"POBOX"`
	AddressCode         string `json:"address_code,omitempty" toml:"address_code" rfc:"ADDCODE"`
}

// Position is a point in WGS 84. A nil field means unknown, because zero is a valid coordinate.
type Position struct {
	Latitude  *float64 `json:"latitude,omitempty" toml:"latitude"`   // degrees north
	Longitude *float64 `json:"longitude,omitempty" toml:"longitude"` // degrees east
	Altitude  *float64 `json:"altitude,omitempty" toml:"altitude"`   // metres
	// Radius is how many metres from the point the caller may be. Zero is unknown.
	Radius float64 `json:"radius,omitempty" toml:"radius"`
}

// Known reports whether there is a point.
func (p Position) Known() bool { return p.Latitude != nil && p.Longitude != nil }

// IsZero reports whether nothing at all is known.
func (l Location) IsZero() bool { return l.Civic == Civic{} && !l.Known() }

const (
	metresPerDegree = 111_320
	maxElementSize  = 255 // RFC 4776 gives the length one byte
	maxAltitude     = 100_000
	maxRadius       = 1_000_000
)

// distance returns an approximate distance in metres, which is accurate enough to tell near from far.
func (p Position) distance(q Position) float64 {
	east := math.Remainder(*p.Longitude-*q.Longitude, 360) * math.Cos(*p.Latitude*math.Pi/180)
	return math.Hypot(*p.Latitude-*q.Latitude, east) * metresPerDegree
}

// FieldError says which field of a location is wrong.
type FieldError struct {
	Key     string // as in JSON
	Problem string
}

func (e *FieldError) Error() string { return e.Key + ": " + e.Problem }

// Check returns a [*FieldError] if a field could not be sent to a PSAP as it is.
func (l Location) Check() error {
	for _, e := range l.elements() {
		switch value := *e.value; {
		case len(value) > maxElementSize:
			return &FieldError{e.key, fmt.Sprintf("longer than %d bytes", maxElementSize)}
		case !utf8.ValidString(value) || strings.ContainsFunc(value, unicode.IsControl):
			return &FieldError{e.key, "must be one line of text, without control characters"}
		}
	}
	if c := l.Country; c != "" && (len(c) != 2 || strings.Trim(c, "ABCDEFGHIJKLMNOPQRSTUVWXYZ") != "") {
		return &FieldError{"country", fmt.Sprintf("%q is not two capitals from ISO 3166, such as \"US\"", c)}
	}
	if l.Country == "UK" {
		return &FieldError{"country", `the United Kingdom is "GB" in ISO 3166`}
	}
	return l.check()
}

func (p Position) check() error {
	beyond := func(v *float64, limit float64) bool { return v != nil && (math.IsNaN(*v) || math.Abs(*v) > limit) }
	switch {
	case beyond(p.Latitude, 90):
		return &FieldError{"latitude", "must be between -90 and 90; are latitude and longitude swapped?"}
	case beyond(p.Longitude, 180):
		return &FieldError{"longitude", "must be between -180 and 180"}
	case beyond(p.Altitude, maxAltitude):
		return &FieldError{"altitude", fmt.Sprintf("must be within %d metres of sea level", maxAltitude)}
	case beyond(&p.Radius, maxRadius) || p.Radius < 0:
		return &FieldError{"radius", fmt.Sprintf("must be between 0 and %d metres", maxRadius)}
	case p.Latitude != nil && p.Longitude == nil:
		return &FieldError{"latitude", "needs a longitude beside it"}
	case p.Longitude != nil && p.Latitude == nil:
		return &FieldError{"longitude", "needs a latitude beside it"}
	case !p.Known() && p.Altitude != nil:
		return &FieldError{"altitude", "needs a latitude and a longitude beside it"}
	case !p.Known() && p.Radius != 0:
		return &FieldError{"radius", "needs a latitude and a longitude beside it"}
	}
	return nil
}

// String formats the location as one line for people to read.
func (l Location) String() string {
	labelled := func(label, value string) string {
		if value == "" {
			return ""
		}
		return label + " " + value
	}
	street := join(" ", l.Number+l.NumberSuffix, l.StreetPremodifier, l.StreetPredirection, l.Street,
		l.StreetSuffix, l.StreetPostdirection, l.StreetPostmodifier)
	text := join(", ", l.Name, l.Landmark, street, labelled("building", l.Building), labelled("floor", l.Floor),
		labelled("unit", l.Unit), labelled("room", l.Room), labelled("seat", l.Seat), l.Details,
		l.District, l.City, join(" ", l.State, l.PostalCode), l.Country)
	if text == "" {
		for _, value := range l.Elements() { // Only rarer elements are set.
			text = join(", ", text, value)
		}
	}
	if l.Known() {
		text = join(" ", text, "("+degrees(*l.Latitude)+", "+degrees(*l.Longitude)+")")
	}
	if text == "" {
		return "location unknown"
	}
	return text
}

func join(separator string, parts ...string) string {
	return strings.Join(slices.DeleteFunc(parts, func(part string) bool { return part == "" }), separator)
}

// degrees keeps seven decimals: about a centimetre, which an LCI can carry.
func degrees(v float64) string { return decimal(v, 7) }

func decimal(v float64, places int) string {
	return strings.TrimSuffix(strings.TrimRight(strconv.FormatFloat(v, 'f', places, 64), "0"), ".")
}
