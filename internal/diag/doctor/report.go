// Package doctor finds what would keep a call from getting through a node, and says how to mend it.
// [Gather] looks at the machine and changes nothing. [Judge] sees only the facts that it is given.
package doctor

import (
	"fmt"
	"io"
	"slices"
	"strings"
	"unicode"
)

// Level is how bad a finding is.
type Level string

// The levels.
const (
	OK      Level = "ok"
	Skipped Level = "skipped" // it could not be checked
	Warning Level = "warning" // calls go through, but less well or less surely than they could
	Fault   Level = "fault"   // calls fail or are misplaced, or the node is open to abuse
)

// Finding is the outcome of one check.
type Finding struct {
	Check string `json:"check"`
	Level Level  `json:"level"`
	Text  string `json:"text"`
	// Mend is in words, and Command is for root's shell. All that is not OK has one or both.
	Mend    string `json:"mend,omitempty"`
	Command string `json:"command,omitempty"`
}

func (f *Finding) mend(format string, args ...any) *Finding {
	f.Mend = printable(fmt.Sprintf(format, args...))
	return f
}

func (f *Finding) run(format string, args ...any) {
	f.Command = printable(fmt.Sprintf(format, args...))
}

// printable keeps what a peer or an interface's name holds from steering the terminal.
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

// otherwise says that all is well, unless the check has found something.
func (r *Report) otherwise(check, format string, args ...any) {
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
		if f.Mend != "" {
			row("", "", "mend: "+f.Mend)
		}
		if f.Command != "" {
			row("", "", "run:  "+f.Command)
		}
	}
	_, err := fmt.Fprintf(out, "%s\nfaults: %d, warnings: %d, skipped: %d\n", &text, r.Faults, r.Warnings, r.Skipped)
	return err
}
