package node

import (
	"strings"
	"unicode"
)

// Verdict is the result of the PONA's check of a relay's locations.
type Verdict string

// The verdicts.
const (
	VerdictPending Verdict = "pending"
	VerdictOK      Verdict = "ok"
	VerdictFailed  Verdict = "failed" // the findings are among the alarms
)

func (r *registration) verdict() Verdict {
	switch {
	case !r.registered || !r.current:
		return VerdictPending
	case len(r.findings) > 0:
		return VerdictFailed
	}
	return VerdictOK
}

// readFindings splits the PONA's text into lines, and replaces what is not printable.
// An unenrolled relay cannot authenticate its PONA, so the text may come from anybody.
func readFindings(text string) (findings []string) {
	for line := range strings.Lines(text) {
		line = strings.Map(func(r rune) rune {
			if unicode.IsPrint(r) {
				return r
			}
			return unicode.ReplacementChar
		}, strings.TrimSpace(line))
		if line != "" {
			findings = append(findings, line)
		}
	}
	return findings
}
