package gateway

import (
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/emsvc/emsvc/internal/ecrit/dialplan"
)

// DialPlan says what is an emergency number, in addition to the emergency numbers of every country.
type DialPlan struct {
	Prefixes []string // may be dialled first, for an outside line
	Numbers  []string // the site's own, which call urn:service:sos
}

var (
	digits     = regexp.MustCompile(`^[0-9]{1,15}$`)
	service    = regexp.MustCompile(`^(?:urn:service:)?((?:test\.)?sos(?:\.[a-z0-9-]{1,32}){0,4})$`)
	separators = strings.NewReplacer("-", "", ".", "", "(", "", ")", "", " ", "", ",", "", "#", "")
)

// StripSeparators removes the punctuation and the pauses from a dialled number.
func StripSeparators(number string) string { return separators.Replace(number) }

// Check returns an error for a prefix or a number that no phone could dial.
func (p DialPlan) Check() error {
	for _, number := range slices.Concat(p.Prefixes, p.Numbers) {
		if !digits.MatchString(number) {
			return fmt.Errorf("%.32q is not from 1 to 15 digits", number)
		}
	}
	return nil
}

// Target returns what a terminal is to dial for the number, name or URN that a phone has dialled.
func (p DialPlan) Target(dialled string) (_ string, isEmergency bool) {
	if found := service.FindStringSubmatch(strings.ToLower(dialled)); found != nil {
		return found[1], true
	}
	number := StripSeparators(dialled)
	prefixes := slices.Concat([]string{""}, p.Prefixes, []string{"+", "+1"})
	for _, prefix := range prefixes {
		rest, has := strings.CutPrefix(number, prefix)
		if !has || !digits.MatchString(rest) {
			continue
		}
		if _, known := dialplan.Service(rest, ""); known {
			return rest, true
		} else if slices.Contains(p.Numbers, rest) {
			return "sos", true
		} else if rest == "1911" { // from the habit of dialling long distance
			return "911", true
		}
	}
	return "", false
}
