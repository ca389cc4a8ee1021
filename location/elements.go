package location

import "iter"

// scale orders the civic elements from the largest area to the smallest.
type scale int

const (
	scaleCountry scale = iota
	scaleState
	scaleCounty
	scaleCity
	scaleDistrict
	scaleStreet
	scaleNumber
	scaleBuilding
	scaleFloor // the first that is inside a building
	scaleUnit
	scaleRoom
	scaleSeat
	scaleNone
)

// countryType stands for the country, which RFC 4776 gives a field instead of a type.
const countryType = 255

type element struct {
	name   string // RFC 5139
	key    string
	caType uint8 // RFC 4776 §3.4
	scale  scale
	value  *string
}

// elements returns pointers to c's fields, in the order that RFC 5139's schema requires.
func (c *Civic) elements() [31]element {
	return [...]element{
		{"country", "country", countryType, scaleCountry, &c.Country},
		{"A1", "state", 1, scaleState, &c.State},
		{"A2", "county", 2, scaleCounty, &c.County},
		{"A3", "city", 3, scaleCity, &c.City},
		{"A4", "district", 4, scaleDistrict, &c.District},
		{"A5", "neighbourhood", 5, scaleDistrict, &c.Neighbourhood},
		{"A6", "street_group", 6, scaleDistrict, &c.StreetGroup},
		{"PRM", "street_premodifier", 38, scaleStreet, &c.StreetPremodifier},
		{"PRD", "street_predirection", 16, scaleStreet, &c.StreetPredirection},
		{"RD", "street", 34, scaleStreet, &c.Street},
		{"STS", "street_suffix", 18, scaleStreet, &c.StreetSuffix},
		{"POD", "street_postdirection", 17, scaleStreet, &c.StreetPostdirection},
		{"POM", "street_postmodifier", 39, scaleStreet, &c.StreetPostmodifier},
		{"RDSEC", "street_section", 35, scaleStreet, &c.StreetSection},
		{"RDBR", "street_branch", 36, scaleStreet, &c.StreetBranch},
		{"RDSUBBR", "street_subbranch", 37, scaleStreet, &c.StreetSubbranch},
		{"HNO", "number", 19, scaleNumber, &c.Number},
		{"HNS", "number_suffix", 20, scaleNumber, &c.NumberSuffix},
		{"LMK", "landmark", 21, scaleBuilding, &c.Landmark},
		{"LOC", "details", 22, scaleSeat, &c.Details},
		{"FLR", "floor", 27, scaleFloor, &c.Floor},
		{"NAM", "name", 23, scaleBuilding, &c.Name},
		{"PC", "postal_code", 24, scaleStreet, &c.PostalCode},
		{"BLD", "building", 25, scaleBuilding, &c.Building},
		{"UNIT", "unit", 26, scaleUnit, &c.Unit},
		{"ROOM", "room", 28, scaleRoom, &c.Room},
		{"SEAT", "seat", 33, scaleSeat, &c.Seat},
		{"PLC", "place_type", 29, scaleBuilding, &c.PlaceType},
		{"PCN", "postal_community", 30, scaleDistrict, &c.PostalCommunity},
		{"POBOX", "po_box", 31, scaleNumber, &c.POBox},
		{"ADDCODE", "address_code", 32, scaleNumber, &c.AddressCode},
	}
}

// Elements yields the RFC 5139 name and the value of each element that is set, in schema order.
func (c Civic) Elements() iter.Seq2[string, string] {
	return func(yield func(name, value string) bool) {
		for _, e := range c.elements() {
			if *e.value != "" && !yield(e.name, *e.value) {
				return
			}
		}
	}
}
