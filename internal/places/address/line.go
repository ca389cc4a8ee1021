package address

import (
	"cmp"
	"regexp"
	"slices"
	"strings"

	"github.com/emsvc/emsvc/location"
)

var (
	numberFirst = regexp.MustCompile(`^(\d+(?:[-/]\d+)?)([A-Za-z]?) (\S.*)$`)
	numberLast  = regexp.MustCompile(`^(\D.*) (\d+(?:[-/]\d+)?) ?([A-Za-z]?)$`)
	unit        = regexp.MustCompile(`(?i)(?:^| )((?:(?:suite|ste\.?|unit|apt\.?) |# ?)[\w-]+)$`)
	floor       = regexp.MustCompile(`(?i)^(?:(?:floor|fl\.?|level) (\w+)|(\d+)(?:st|nd|rd|th) (?:floor|fl\.?))$`)
	australian  = regexp.MustCompile(`^(?:(.+) )?(NSW|VIC|QLD|SA|WA|TAS|NT|ACT) (\d{4})$`)
	endsInCode  = regexp.MustCompile(`(?:^|\D )\d{5}(?:-\d{4})?$`)
	stateAndZIP = regexp.MustCompile(`^(.+) (\d{5}(?:-\d{4})?|[A-Z]\d[A-Z] ?\d[A-Z]\d)$`)
	bareCode    = regexp.MustCompile(`^(\d{5}(?:-\d{4})?|[A-Z]\d[A-Z] ?\d[A-Z]\d)$`)
	british     = regexp.MustCompile(`^(?:(.+) )?([A-Z]{1,2}\d[A-Z\d]? \d[A-Z]{2})$`)
	codeAndCity = regexp.MustCompile(`^(?:[A-Z]{1,2}-)?(\d{4} ?[A-Z]{2}|\d{4,5}|\d{2}-\d{3}|\d{3} \d{2}|\d{4}-\d{3}) (\D.*)$`)
)

// numberFirstCountries put the house number before the street. There, a number after the street is part of its name, as
// in "Highway 7".
var numberFirstCountries = []string{"", "US", "CA", "GB", "IE", "AU", "NZ", "FR", "ZA", "IN", "SG"}

// Split parses an address in one piece of text, such as "8 City Boulevard" or "401 Dan Allen Dr., Raleigh, NC 27607",
// into the fields of c that are empty. Parts that it does not recognise go into the details. It reports whether c then
// has a street.
func Split(text string, c *location.Civic) bool {
	var lines []string
	for line := range strings.FieldsFuncSeq(text, func(r rune) bool { return r == ',' || r == '\n' || r == '\r' }) {
		line = strings.Join(strings.Fields(line), " ")
		if line != "" {
			lines = append(lines, line)
		}
	}
	var found location.Civic
	lines, continental := cutTown(lines, &found)
	lines = slices.DeleteFunc(lines, func(line string) bool { return strings.EqualFold(line, c.City) })
	lines = slices.DeleteFunc(lines, func(line string) bool {
		m := floor.FindStringSubmatch(line)
		if m == nil || c.Floor != "" {
			return false
		}
		c.Floor = m[1] + m[2]
		return true
	})
	country := cmp.Or(c.Country, found.Country)
	lines = cutStreet(lines, continental && country == "" || !slices.Contains(numberFirstCountries, country), &found)
	c.Country, c.State, c.City = country, cmp.Or(c.State, found.State), cmp.Or(c.City, found.City)
	c.PostalCode, c.Unit = cmp.Or(c.PostalCode, found.PostalCode), cmp.Or(c.Unit, found.Unit)
	if c.Street != "" {
		return true
	}
	c.Street = found.Street
	if c.Number == "" {
		c.Number, c.NumberSuffix = found.Number, cmp.Or(c.NumberSuffix, found.NumberSuffix)
	}
	if c.Details != "" {
		lines = append(lines, c.Details)
	}
	c.Details = strings.Join(lines, ", ")
	return c.Street != ""
}

// cutTown moves the country, postal code, state and city from the end of lines to c, but always leaves one line.
// continental reports that the postal code came before the city, as in continental Europe.
func cutTown(lines []string, c *location.Civic) (rest []string, continental bool) {
	last := func() string {
		if len(lines) < 2 {
			return ""
		}
		return lines[len(lines)-1]
	}
	pop := func() (line string) {
		line = last()
		if line != "" {
			lines = lines[:len(lines)-1]
		}
		return line
	}
	// In "San Jose, CA" and "Atlanta, Georgia" the last part is a state, not a country.
	if code, err := Country(last()); err == nil && CountryOfState(last()) == "" && code != "GE" {
		c.Country = code
		pop()
	}
	if bareCode.MatchString(last()) {
		c.PostalCode = pop()
	}
	if city, state, code := cutState(last()); state != "" {
		c.City, c.State, c.PostalCode = city, state, code
		pop()
		c.Country = cmp.Or(c.Country, CountryOfState(c.State))
	} else if m := australian.FindStringSubmatch(last()); m != nil {
		c.City, c.State, c.PostalCode = m[1], m[2], m[3]
		c.Country = cmp.Or(c.Country, "AU")
		pop()
	} else if m := british.FindStringSubmatch(last()); m != nil {
		c.City, c.PostalCode = m[1], m[2]
		c.Country = cmp.Or(c.Country, "GB")
		pop()
	} else if m := codeAndCity.FindStringSubmatch(last()); m != nil && slices.ContainsFunc(lines[:len(lines)-1], isStreet) {
		c.PostalCode, c.City = m[1], m[2]
		continental = true
		pop()
	} else if CountryOfState(last()) != "" && len(lines) > 2 {
		c.State = pop()
		if c.PostalCode != "" {
			c.Country = cmp.Or(c.Country, CountryOfState(c.State))
		}
	}
	if c.City == "" && *c != (location.Civic{}) && !strings.ContainsAny(last(), "0123456789") {
		c.City = pop()
	}
	return lines, continental
}

// cutState reads "Boulder CO 80302" or "New York 10001". A state's name may have several words.
func cutState(line string) (city, state, code string) {
	if m := stateAndZIP.FindStringSubmatch(line); m != nil {
		words := strings.Fields(m[1])
		for i := range words {
			if state := strings.Join(words[i:], " "); CountryOfState(state) != "" && (len(state) > 2 || state == strings.ToUpper(state)) {
				return strings.Join(words[:i], " "), state, m[2]
			}
		}
	}
	return "", "", ""
}

// Unsplit reports whether an address seems to contain a town that [Split] did not find. Such an address must be
// refused. The town would stay in the street or the details, and the address would be completed with the town of an
// upstream node.
func Unsplit(text string, c location.Civic) bool {
	return c.City == "" && c.PostalCode == "" && strings.Count(text, " ") > 3 && endsInCode.MatchString(strings.TrimSpace(text))
}

func isStreet(line string) bool {
	return strings.ContainsAny(line, "0123456789") && !unit.MatchString(line)
}

// cutStreet takes the street from the first line that has a house number, or from the only line. It returns the other lines.
func cutStreet(lines []string, numberMayFollow bool, c *location.Civic) (rest []string) {
	for _, line := range lines {
		if m := unit.FindStringSubmatch(line); m != nil && c.Unit == "" {
			c.Unit, line = m[1], strings.TrimSuffix(line, m[0])
		}
		if m := numberFirst.FindStringSubmatch(line); m != nil && c.Street == "" {
			c.Number, c.NumberSuffix, c.Street = m[1], m[2], m[3]
		} else if m := numberLast.FindStringSubmatch(line); m != nil && c.Street == "" && numberMayFollow {
			c.Street, c.Number, c.NumberSuffix = m[1], m[2], m[3]
		} else if line != "" {
			rest = append(rest, line)
		}
	}
	if c.Street == "" && len(rest) == 1 {
		c.Street, rest = rest[0], nil
	}
	return rest
}
