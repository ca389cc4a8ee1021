// Package doctor implements the doctor command: it finds what would keep a call from getting through a node, and says
// how to fix it. [Gather] probes the machine and changes nothing. [Judge] uses only the facts that it is given.
package doctor

import (
	"fmt"
	"io"
	"slices"
	"strings"
	"unicode"
)

// Level is the severity of a finding.
type Level string

// The levels.
const (
	OK      Level = "ok"
	Skipped Level = "skipped" // it could not be checked
	Warning Level = "warning" // calls go through, but less well or less surely than they could
	Fault   Level = "fault"   // calls fail or get a wrong location, or the node is open to abuse
)

// Finding is the outcome of one check.
type Finding struct {
	Check string `json:"check"`
	Level Level  `json:"level"`
	Text  string `json:"text"`
	// Fix is advice in words, and Command is a shell command to run as root. A finding that is not OK has one or both.
	Fix     string `json:"mend,omitempty"`
	Command string `json:"command,omitempty"`
}

func (f *Finding) fix(format string, args ...any) *Finding {
	f.Fix = printable(fmt.Sprintf(format, args...))
	return f
}

func (f *Finding) run(format string, args ...any) {
	f.Command = printable(fmt.Sprintf(format, args...))
}

// printable replaces control characters, so that text from a peer or an interface name cannot inject terminal escapes.
func printable(text string) string {
	return strings.Map(func(r rune) rune {
		if !unicode.IsGraphic(r) {
			return unicode.ReplacementChar
		}
		return r
	}, strings.ReplaceAll(text, "\n", "; "))
}

// Report is all the findings.
type Report struct {
	Findings []*Finding `json:"findings"`
	Faults   int        `json:"faults"`
	Warnings int        `json:"warnings"`
	Skipped  int        `json:"skipped"`
}

func (r *Report) add(check string, level Level, format string, args ...any) *Finding {
	f := &Finding{Check: check, Level: level, Text: printable(fmt.Sprintf(format, args...))}
	r.Findings = append(r.Findings, f)
	switch level {
	case Fault:
		r.Faults++
	case Warning:
		r.Warnings++
	case Skipped:
		r.Skipped++
	}
	return f
}

// okIfNoFindings adds an OK finding, unless the check has already added a finding.
func (r *Report) okIfNoFindings(check, format string, args ...any) {
	if !slices.ContainsFunc(r.Findings, func(f *Finding) bool { return f.Check == check }) {
		r.add(check, OK, format, args...)
	}
}

// Err is nil unless there are faults.
func (r *Report) Err() error {
	if r.Faults > 0 {
		return fmt.Errorf("faults: %d", r.Faults)
	}
	return nil
}

// Print writes the report for people.
func (r *Report) Print(out io.Writer) error {
	var text strings.Builder
	row := func(level, check, rest string) { fmt.Fprintf(&text, "%-8s %-11s %s\n", level, check, rest) }
	for _, f := range r.Findings {
		row(strings.Replace(string(f.Level), string(Fault), "FAULT", 1), f.Check, f.Text)
		if f.Fix != "" {
			row("", "", "fix:  "+f.Fix)
		}
		if f.Command != "" {
			row("", "", "run:  "+f.Command)
		}
	}
	_, err := fmt.Fprintf(out, "%s\nfaults: %d, warnings: %d, skipped: %d\n", &text, r.Faults, r.Warnings, r.Skipped)
	return err
}
