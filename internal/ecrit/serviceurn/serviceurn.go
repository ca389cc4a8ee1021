// Package serviceurn parses the URNs of emergency services (RFC 5031), such as urn:service:sos.fire, and the names that
// the National Emergency Number Association (NENA) gives the same services.
package serviceurn

import (
	"regexp"
	"strings"
)

const (
	// Prefix begins every service URN.
	Prefix = "urn:service:"
	// SOS is the general emergency service, and the parent of the others.
	SOS = Prefix + "sos"

	maxLength = 100 // This is the limit in NENA's data model.
)

var labels = regexp.MustCompile(`^sos(\.[a-z0-9]([a-z0-9-]*[a-z0-9])?)*$`)

// responders maps NENA's names to the sub-services of RFC 5031, where the two differ.
var responders = map[string]string{
	"psap": "", "ems": ".ambulance", "coast-guard": ".marine", "mountain-rescue": ".mountain", "poison-control": ".poison",
}

// Parse returns the URN under urn:service:sos for a URN, NENA's name, or a label such as sos.fire.
func Parse(name string) (urn string, ok bool) {
	label := strings.TrimPrefix(strings.ToLower(strings.TrimSpace(name)), Prefix)
	for _, prefix := range []string{"urn:emergency:service:", "urn:nena:service:"} {
		if rest, found := strings.CutPrefix(label, prefix); found {
			label = fromNENA(rest)
		}
	}
	if len(label) > maxLength || !labels.MatchString(label) {
		return "", false
	}
	return Prefix + label, true
}

func fromNENA(label string) string {
	parts := strings.Split(strings.ReplaceAll(label, "_", "-"), ".")
	if parts[0] != "sos" && parts[0] != "responder" {
		return ""
	}
	label = "sos"
	for i, part := range parts[1:] {
		if ours, renamed := responders[part]; renamed && i == 0 {
			label += ours
		} else {
			label += "." + part
		}
	}
	return label
}

// Lineage returns a URN, and then each of its parents (RFC 5031 §3).
func Lineage(urn string) []string {
	lineage := []string{urn}
	for dot := strings.LastIndexByte(urn, '.'); dot >= 0; dot = strings.LastIndexByte(urn, '.') {
		urn = urn[:dot]
		lineage = append(lineage, urn)
	}
	return lineage
}

// Label returns a URN without its prefix, for display.
func Label(urn string) string { return strings.TrimPrefix(urn, Prefix) }
