package placefile

import (
	"errors"
	"reflect"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/emsvc/emsvc/internal/places/address"
	"github.com/emsvc/emsvc/internal/places/placedb"
	"github.com/emsvc/emsvc/location"
)

// civicFields gives access to an address in the order of our fields.
func civicFields(c *location.Civic) reflect.Value { return reflect.ValueOf(c).Elem() }

// location returns the location in the row's own cells, without what it inherits from a named place.
func (p *parser) location() (l location.Location, _ placedb.Packed, err error) {
	l.Civic, err = p.civic()
	if err != nil {
		return l, "", err
	}
	l.Position, err = p.position()
	if err != nil {
		return l, "", err
	}
	packed, err := placedb.Pack(l)
	if mistake, ok := errors.AsType[*location.FieldError](err); ok {
		f := meaningOf(mistake.Key).field
		if p.values[f] == "" && p.values[addressLine] != "" {
			f = addressLine
		}
		err = &fieldError{f, mistake.Problem}
	}
	return l, packed, err
}

func (p *parser) civic() (c location.Civic, err error) {
	v, fields := &p.values, civicFields(&c)
	for i, text := range v[firstCivic:] {
		if text != "" {
			fields.Field(i).SetString(text)
		}
	}
	if c.Country != "" && c.Country != p.lastCountry {
		c.Country, err = address.Country(c.Country)
		if err != nil {
			return c, fieldErrorf(country, "%v", err)
		}
		p.lastCountry = c.Country
	}
	if p.Country != "" && c.Country == "" && (c.Street != "" || c.City != "" || v[addressLine] != "") {
		c.Country = p.Country
	}
	if v[addressLine] != "" && !address.Split(v[addressLine], &c) {
		p.note("no street was recognised in an address, which was kept as the details", v[addressLine])
	}
	if address.Unsplit(v[addressLine], c) {
		return c, fieldErrorf(addressLine, "%.80q is ambiguous: put a comma between the street and the town, or give the town a column", v[addressLine])
	}
	if p.northAmerican && c.Country == "" {
		c.Country = address.CountryOfState(c.State)
	}
	c.Number, c.PostalCode, c.Floor = p.plainNumber(c.Number), p.plainNumber(c.PostalCode), p.plainNumber(c.Floor)
	p.fixPostalCode(&c)
	return c, p.checkCodePage(c.Country)
}

var formatted = regexp.MustCompile(`^(?:([1-9]\d?)[ ,.'](\d{3})|(-?\d+)[.,]0)$`)

// plainNumber undoes a spreadsheet's formatting of a whole number, as in 1,619 or 1619.0.
func (p *parser) plainNumber(text string) string {
	if !strings.ContainsAny(text, " ,.'") {
		return text
	}
	m := formatted.FindStringSubmatch(text)
	if m == nil {
		return text
	}
	p.note("a house number, postal code or floor was read as a whole number", text)
	return m[1] + m[2] + m[3]
}

func (p *parser) fixPostalCode(c *location.Civic) {
	code, extension, extended := strings.Cut(c.PostalCode, "-")
	fixed := address.PostalCode(code, c.Country)
	c.PostalCode = fixed
	if extended {
		c.PostalCode += "-" + extension
	}
	if fixed != code {
		p.note("a postal code had lost its leading zeros", c.PostalCode)
	}
}

// otherCodePages are the countries in which Windows uses a code page other than Windows-1252.
var otherCodePages = strings.Fields("PL CZ SK HU SI HR RO RS BA AL BG RU UA BY MK GR TR IL EE LV LT VN TH JP CN TW KR")

// checkCodePage refuses non-ASCII text if the encoding was guessed and the country has another code page. The text
// alone cannot show the error, because a Czech "č" decodes as a valid French "è".
func (p *parser) checkCodePage(country string) error {
	if !p.guessed {
		return nil
	}
	for f, text := range p.values {
		if utf8.RuneCountInString(text) == len(text) {
			continue
		} else if slices.Contains(otherCodePages, country) {
			return fieldErrorf(field(f), "%.40q is ambiguous: the file is not Unicode, and %s has a code page of its own. "+
				"Save it as UTF-8, or name the code page, as in --encoding windows-1250", text, country)
		}
		p.note("the file is not Unicode, and was read as Windows-1252 (see --encoding)", text)
		break
	}
	return nil
}

func (p *parser) position() (position location.Position, _ error) {
	v := &p.values
	var read [4]*float64
	for i, text := range v[latitude : radius+1] {
		if text == "" {
			continue
		}
		var number float64
		var err error
		if i < 2 {
			number, err = address.Degrees(text, "NSEW"[2*i:][:2])
		} else {
			number, err = address.Metres(text, strings.Contains(v[latitude], ",") || strings.Contains(v[longitude], ","))
		}
		if err != nil {
			return position, fieldErrorf(latitude+field(i), "%v", err)
		}
		read[i] = &number
	}
	position = (location.Position{Latitude: read[0], Longitude: read[1], Altitude: read[2]})
	if read[3] != nil {
		position.Radius = *read[3]
	}
	if position.Known() && *position.Latitude == 0 && *position.Longitude == 0 {
		p.note("the position 0, 0 was treated as no position", "")
		return location.Position{}, nil
	}
	return position, nil
}

// setLocation is the reverse of [parser.location].
func (v *values) setLocation(l location.Location) {
	fields := civicFields(&l.Civic)
	for i := range fields.NumField() {
		v[firstCivic+field(i)] = fields.Field(i).String()
	}
	for i, number := range []*float64{l.Latitude, l.Longitude, l.Altitude, &l.Radius} {
		if f := latitude + field(i); number != nil && (f != radius || *number != 0) {
			v[f] = strconv.FormatFloat(*number, 'f', -1, 64)
		}
	}
}
