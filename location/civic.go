package location

import (
	"cmp"
	"errors"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"
)

// EncodeCivic encodes an address for [DecodeCivic] in at most limit bytes. Elements that name larger areas come first,
// and an element that does not fit is left out. An address without a country encodes as nil.
func EncodeCivic(c Civic, limit int) []byte {
	if c.Country == "" {
		return nil
	}
	b, elements := []byte(c.Country), c.elements()
	slices.SortStableFunc(elements[:], func(a, b element) int { return cmp.Compare(a.scale, b.scale) })
	for _, e := range elements {
		if size := len(*e.value); size > 0 && size <= min(maxElementSize, limit-len(b)-2) && e.caType != countryType {
			b = append(append(b, e.caType, byte(size)), *e.value...)
		}
	}
	return b
}

// DecodeCivic decodes an address from another implementation: the country and the elements of RFC 4776 §3.1. The
// address is usable even with an error, which says what was left out.
func DecodeCivic(b []byte) (c Civic, warning error) {
	if len(b) < 2 {
		return c, errCutShort
	}
	c.Country = strings.ToUpper(string(b[:2]))
	if c.Country == "UK" {
		c.Country = "GB"
	}
	if (Location{Civic: c}).Check() != nil {
		c.Country, warning = "", errors.New("the country is not two letters")
	}
	for b = b[2:]; len(b) > 0; b = b[2+int(b[1]):] {
		if len(b) < 2 || len(b) < 2+int(b[1]) {
			warning = errCutShort
			break
		}
		for _, e := range c.elements() {
			// Elements repeat for each language (§3.4), and the first is kept.
			if e.caType == b[0] && e.caType != countryType {
				*e.value = cmp.Or(*e.value, oneLine(b[2:][:b[1]]))
			}
		}
	}
	if c.Street == "" { // LLDP-MED predates type 34, and puts the street in type 6.
		c.Street, c.StreetGroup = c.StreetGroup, ""
	}
	return c, warning
}

// oneLine cleans up an element's text. It decodes invalid UTF-8 as Latin-1, which a switch's console is likely to have
// stored.
func oneLine(b []byte) string {
	text := string(b)
	if !utf8.Valid(b) {
		runes := make([]rune, len(b))
		for i, latin := range b {
			runes[i] = rune(latin)
		}
		text = string(runes)
	}
	text = strings.Join(strings.FieldsFunc(text, func(r rune) bool { return r == ' ' || unicode.IsControl(r) }), " ")
	return strings.ToValidUTF8(text[:min(len(text), maxElementSize)], "")
}
