package gateway

import (
	"fmt"
	"net/url"
	"regexp"
	"slices"
	"strings"

	sipmsg "github.com/emiago/sipgo/sip"

	"github.com/emsvc/emsvc/internal/ecrit/dialplan"
)

// DialPlan says what is an emergency number, besides those of every country.
type DialPlan struct {
	Prefixes []string // for an outside line
	Numbers  []string // the site's own, which call urn:service:sos
}

var (
	digits     = regexp.MustCompile(`^[0-9]{1,15}$`)
	service    = regexp.MustCompile(`^(?:urn:service:)?((?:test\.)?sos(?:\.[a-z0-9-]{1,32}){0,4})$`)
	separators = strings.NewReplacer("-", "", ".", "", "(", "", ")", "", " ", "", ",", "", "#", "")
)

// Check fails for what no phone could dial.
func (p DialPlan) Check() error {
	for _, number := range slices.Concat(p.Prefixes, p.Numbers) {
		if !digits.MatchString(number) {
			return fmt.Errorf("%.32q is not from 1 to 15 digits", number)
		}
	}
	return nil
}

// target returns what a terminal is to dial for an INVITE. To counts only where a redirection has left no user.
func (p DialPlan) target(recipient, to sipmsg.Uri) (_ string, isEmergency bool) {
	dialled := userOf(recipient)
	if dialled == "" {
		dialled = userOf(to)
	}
	if found := service.FindStringSubmatch(strings.ToLower(dialled)); found != nil {
		return found[1], true
	}
	number, prefixes := separators.Replace(dialled), slices.Concat([]string{""}, p.Prefixes, []string{"+", "+1"})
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

// userOf returns the number or name in a URI without its parameters, or all of a URN.
func userOf(uri sipmsg.Uri) string {
	user := uri.User
	switch strings.ToLower(uri.Scheme) {
	case "tel":
		user = uri.String()[len("tel:"):]
	case "urn":
		user = uri.String()
	}
	user, _, _ = strings.Cut(user, ";")
	if plain, err := url.PathUnescape(user); err == nil {
		return plain
	}
	return user
}
