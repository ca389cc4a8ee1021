// Package address parses street addresses, country names and coordinates in the forms that people write them.
package address

import (
	"fmt"
	"strings"
	"sync"
	"unicode"

	"golang.org/x/text/language"
	"golang.org/x/text/language/display"
	"golang.org/x/text/unicode/norm"

	"github.com/emsvc/emsvc/internal/places/province"
)

// otherNames are common names of countries that the Unicode locale data (CLDR) lacks.
var otherNames = map[string][]string{
	"US": {"United States of America", "America"},
	"GB": {"UK", "Great Britain", "Britain", "England", "Scotland", "Wales", "Northern Ireland", "United Kingdom of Great Britain and Northern Ireland"},
	"NL": {"Holland"}, "CZ": {"Czech Republic"}, "TR": {"Türkiye", "Turkey"}, "RU": {"Russian Federation"},
	"KR": {"Republic of Korea", "Korea, Republic of"}, "AE": {"UAE"}, "HK": {"Hong Kong"}, "MO": {"Macao", "Macau"},
	"VN": {"Viet Nam"}, "IE": {"Republic of Ireland", "Éire"}, "CI": {"Ivory Coast"}, "MK": {"North Macedonia"},
	"CN": {"People's Republic of China", "中国"}, "JP": {"日本"}, "SZ": {"Eswatini"}, "MM": {"Myanmar"},
}

// fold leaves out case, accents and punctuation.
func fold(name string) string {
	name = strings.TrimPrefix(strings.ToLower(strings.ReplaceAll(name, "&", "and")), "the ")
	return strings.Map(func(r rune) rune {
		if unicode.IsLetter(r) || unicode.IsDigit(r) {
			return r
		}
		return -1
	}, norm.NFKD.String(name))
}

var countries = sync.OnceValue(func() map[string]string {
	byName := map[string]string{}
	dictionaries := []*display.Dictionary{
		display.Polish, display.Finnish, display.Danish, display.Norwegian, display.Swedish, display.Portuguese,
		display.Dutch, display.Italian, display.Spanish, display.French, display.German, display.English,
	}
	for i := range 26 * 26 {
		code := string([]byte{'A' + byte(i/26), 'A' + byte(i%26)})
		region, err := language.ParseRegion(code)
		if err != nil || !region.IsCountry() || region.Canonicalize() != region || display.English.Regions().Name(region) == "" {
			continue
		}
		for _, dictionary := range dictionaries {
			byName[fold(dictionary.Regions().Name(region))] = code
		}
		byName[fold(code)], byName[fold(region.ISO3())] = code, code
	}
	for code, names := range otherNames {
		for _, name := range names {
			byName[fold(name)] = code
		}
	}
	delete(byName, "")
	delete(byName, "zzz") // This is the three-letter code of regions that have none.
	return byName
})

// Country returns the two letters of ISO 3166 for a code or a name, in English or another European language.
func Country(text string) (string, error) {
	if code := countries()[fold(text)]; code != "" {
		return code, nil
	}
	return "", fmt.Errorf("%.40q is not a known country: use its two letters from ISO 3166, such as US", text)
}

// postalDigits is the length of postal codes that are all digits and may begin with a zero.
var postalDigits = map[string]int{
	"US": 5, "PR": 5, "VI": 5, "DE": 5, "FR": 5, "IT": 5, "ES": 5, "FI": 5, "MX": 5, "TR": 5, "KR": 5, "MY": 5, "UA": 5,
	"NO": 4, "AU": 4, "NZ": 4, "ZA": 4, "SG": 6, "RO": 6,
}

// PostalCode puts back the leading zeros that a spreadsheet drops.
func PostalCode(code, country string) string {
	if missing := postalDigits[country] - len(code); missing > 0 && missing <= 2 && len(code) >= 3 && strings.Trim(code, "0123456789") == "" {
		return "00"[:missing] + code
	}
	return code
}

// CountryOfState returns "US" or "CA" for a state or province of those countries, and "" otherwise.
func CountryOfState(state string) string { return province.Named(state).Country }
