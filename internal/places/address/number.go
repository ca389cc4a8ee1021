package address

import (
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
)

var (
	signs       = strings.NewReplacer("\u2212", "-", "\u2013", "-", "º", "°", "′", "'", "’", "'", "″", `"`, "”", `"`, "''", `"`)
	sexagesimal = regexp.MustCompile(`^([NSEW]?) ?([-+]?)([\d.]+) ?°? ?(?:([\d.]+) ?'? ?(?:([\d.]+) ?"?)?)? ?([NSEW]?)$`)
	thousands   = regexp.MustCompile(`^[-+]?[1-9]\d{0,2}[.,]\d{3}$`)
	grouped     = regexp.MustCompile(`^[-+]?\d{1,3}(,\d{3})+\.\d+$|^[-+]?\d{1,3}(\.\d{3})+,\d+$`)
)

// decimal is strconv's parser without "NaN", "Inf" and hexadecimal.
func decimal(text string) (float64, bool) {
	number, err := strconv.ParseFloat(text, 64)
	return number, err == nil && strings.Trim(text, "0123456789.+-eE") == ""
}

// Degrees reads a latitude or a longitude: with a decimal point or comma, or in minutes and seconds.
// Hemispheres is "NS" or "EW".
func Degrees(text, hemispheres string) (float64, error) {
	plain := strings.Replace(text, ",", ".", 1)
	if degrees, ok := decimal(plain); ok {
		return degrees, nil
	}
	wrong := fmt.Errorf("%.40q is not a number of degrees such as 40.0213", text)
	m := sexagesimal.FindStringSubmatch(strings.ToUpper(signs.Replace(plain)))
	if m == nil {
		return 0, wrong
	}
	var degrees float64
	for i, part := range m[3:6] {
		number, ok := decimal(part)
		if part != "" && (!ok || i > 0 && (number >= 60 || strings.Contains(m[2+i], "."))) {
			return 0, wrong
		}
		degrees += number / math.Pow(60, float64(i))
	}
	switch side := m[1] + m[6]; {
	case len(side) > 1 || side != "" && m[2] == "-":
		return 0, fmt.Errorf("%.40q gives its hemisphere twice", text)
	case !strings.Contains(hemispheres, side):
		return 0, fmt.Errorf("%.40q is neither %c nor %c; are latitude and longitude swapped?", text, hemispheres[0], hemispheres[1])
	case side == hemispheres[1:] || m[2] == "-":
		return -degrees, nil
	}
	return degrees, nil
}

// Metres reads an altitude or a radius. decimalComma says whether the row's coordinates use a decimal comma.
func Metres(text string, decimalComma bool) (float64, error) {
	plain := strings.NewReplacer(" ", "", "'", "", "\u2212", "-").Replace(strings.TrimSuffix(text, "m"))
	if thousands.MatchString(plain) && strings.Contains(plain, ",") != decimalComma {
		whole, rest := plain[:len(plain)-4], plain[len(plain)-3:]
		return 0, fmt.Errorf("%q is ambiguous: it may be about %s metres or %s%s; write it with the decimal mark of the latitude, and no other", text, whole, whole, rest)
	}
	if grouped.MatchString(plain) {
		plain = strings.ReplaceAll(plain, string(plain[strings.IndexAny(plain, ".,")]), "")
	}
	metres, ok := decimal(strings.Replace(plain, ",", ".", 1))
	if !ok {
		return 0, fmt.Errorf("%.40q is not a number of metres", text)
	}
	return metres, nil
}
