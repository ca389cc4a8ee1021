// Package province has the names and codes of the states of the US and the provinces of Canada, because people write either.
package province

import "strings"

// Province is a state or a province, as the two parts of its ISO 3166-2 code.
type Province struct{ Country, Code string }

var byName = map[string]Province{
	"alabama": {"US", "AL"}, "alaska": {"US", "AK"}, "arizona": {"US", "AZ"}, "arkansas": {"US", "AR"},
	"california": {"US", "CA"}, "colorado": {"US", "CO"}, "connecticut": {"US", "CT"}, "delaware": {"US", "DE"},
	"district of columbia": {"US", "DC"}, "florida": {"US", "FL"}, "georgia": {"US", "GA"}, "hawaii": {"US", "HI"},
	"idaho": {"US", "ID"}, "illinois": {"US", "IL"}, "indiana": {"US", "IN"}, "iowa": {"US", "IA"},
	"kansas": {"US", "KS"}, "kentucky": {"US", "KY"}, "louisiana": {"US", "LA"}, "maine": {"US", "ME"},
	"maryland": {"US", "MD"}, "massachusetts": {"US", "MA"}, "michigan": {"US", "MI"}, "minnesota": {"US", "MN"},
	"mississippi": {"US", "MS"}, "missouri": {"US", "MO"}, "montana": {"US", "MT"}, "nebraska": {"US", "NE"},
	"nevada": {"US", "NV"}, "new hampshire": {"US", "NH"}, "new jersey": {"US", "NJ"}, "new mexico": {"US", "NM"},
	"new york": {"US", "NY"}, "north carolina": {"US", "NC"}, "north dakota": {"US", "ND"}, "ohio": {"US", "OH"},
	"oklahoma": {"US", "OK"}, "oregon": {"US", "OR"}, "pennsylvania": {"US", "PA"}, "puerto rico": {"US", "PR"},
	"rhode island": {"US", "RI"}, "south carolina": {"US", "SC"}, "south dakota": {"US", "SD"}, "tennessee": {"US", "TN"},
	"texas": {"US", "TX"}, "utah": {"US", "UT"}, "vermont": {"US", "VT"}, "virginia": {"US", "VA"},
	"washington": {"US", "WA"}, "west virginia": {"US", "WV"}, "wisconsin": {"US", "WI"}, "wyoming": {"US", "WY"},
	"alberta": {"CA", "AB"}, "british columbia": {"CA", "BC"}, "manitoba": {"CA", "MB"}, "new brunswick": {"CA", "NB"},
	"newfoundland and labrador": {"CA", "NL"}, "nova scotia": {"CA", "NS"}, "northwest territories": {"CA", "NT"}, "nunavut": {"CA", "NU"},
	"ontario": {"CA", "ON"}, "prince edward island": {"CA", "PE"}, "quebec": {"CA", "QC"}, "saskatchewan": {"CA", "SK"},
	"yukon": {"CA", "YT"},
}

var byCode = func() map[string]Province {
	all := map[string]Province{}
	for _, p := range byName {
		all[strings.ToLower(p.Code)] = p
	}
	return all
}()

// Named returns the province that has a name or a code, or the zero value if there is none.
func Named(text string) Province {
	text = strings.ToLower(strings.TrimSpace(text))
	if len(text) == len("co") {
		return byCode[text]
	}
	return byName[text]
}

// Same reports whether one text is the name of a province and the other is its code.
func Same(a, b string) bool {
	const code = 2
	return (len(a) == code) != (len(b) == code) && Named(a) != Province{} && Named(a) == Named(b)
}
