// Package dialplan turns what a caller dialled into an RFC 5031 emergency service.
// The terminal calls [Target]; the PONA, which knows the country, calls [Service].
//
// The table in numbers.txt joins two sources. One is Android's emergency number
// database (eccdata.txt, as in GrapheneOS at commit f8dcb45), from which the
// numbers and their meanings were transcribed; no test repeats that comparison,
// and the head of the table lists the meanings that depart from it. The other is
// libphonenumber's short-number metadata, which gives no meanings; a test checks
// that each of its emergency numbers is listed under the same country. No
// regulator's numbering plan was consulted.
package dialplan

import (
	"errors"
	"fmt"
	"regexp"
	"strings"
)

const (
	// maxDigits bounds a target, which must fit in the set-up message.
	maxDigits = 32
	// maxDialledBytes is how much of the input is parsed.
	maxDialledBytes = 1024

	urnPrefix  = "urn:service:"
	testPrefix = "test."
	// testNumber is what North American carriers offer for test calls.
	testNumber = "933"
)

var (
	siteLabel = regexp.MustCompile(`^(test\.)?sos\.[a-z0-9][a-z0-9.-]{0,62}$`)

	errEmpty        = errors.New("nothing was dialled")
	errDestination  = errors.New("a terminal calls a service, never an address")
	errMistypedTest = errors.New("for a test that calls no help, dial test")
)

// Target normalises what a user typed. It returns up to 32 ASCII digits, or a service label such as "sos" or
// "sos.fire". For a test call it returns "test." and a label.
//
// Unknown words give "sos", because an emergency call is never refused for its spelling. An unknown label under sos is
// kept. Target fails only for empty input, an address such as a SIP URI, and a mistyped "test".
func Target(typed string) (string, error) {
	target, err := parse(typed)
	if err == nil && target == "" && isMistypedTest(typed) {
		err = errMistypedTest
	}
	switch {
	case err != nil:
		return "", fmt.Errorf("cannot dial %.64q: %w; in an emergency, dial 112, 911 or sos", typed, err)
	case target == "":
		return generalLabel, nil
	}
	// An unknown label is passed on, because it may be one of the site's own services, which only the PONA knows. If it is
	// not, the PONA parses it as this function did.
	label := strings.TrimPrefix(fold(typed[:min(len(typed), maxDialledBytes)]), urnPrefix)
	if strings.TrimPrefix(target, testPrefix) == generalLabel && siteLabel.MatchString(label) {
		return label, nil
	}
	return target, nil
}

// Understood reports whether what was typed is a number or a service, and not just taken as "sos".
func Understood(typed string) bool {
	target, _ := parse(typed)
	return target != ""
}

// IsTest reports whether what was typed is a test in every country.
func IsTest(typed string) bool {
	target, _ := parse(typed)
	return strings.HasPrefix(target, testPrefix)
}

// Service returns the URN to call for a target, which may be any bytes. country
// is the caller's ISO 3166 two-letter code, or empty.
//
// The URN is always urn:service:sos or one of its sub-services, or for a test the
// same under urn:service:test. 933 is a test, except where it is a real number. A number picks a
// sub-service only where that is its one local meaning. known is false if the
// target is neither a service nor any country's emergency number.
func Service(target, country string) (urn string, known bool) {
	parsed, err := parse(target)
	label, country := generalLabel, strings.ToUpper(strings.TrimSpace(country))
	switch {
	case err != nil || parsed == "":
	case strings.HasPrefix(parsed, generalLabel), strings.HasPrefix(parsed, testPrefix):
		label, known = parsed, true
	case parsed == testNumber && emergencyNumbers()[parsed][country] == "":
		label, known = testPrefix+generalLabel, true
	default:
		label, known = emergencyNumbers().lookUp(parsed, country)
	}
	return urnPrefix + label, known
}
