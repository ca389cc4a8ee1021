package ponacmd

import (
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/emsvc/emsvc/internal/places/placedb"
	"github.com/emsvc/emsvc/internal/places/placeedit"
)

type shownPlace struct {
	Key string `json:"key"`
	*placedb.State
	Changed *placedb.Revision `json:"changed,omitempty"`
}

func (p shownPlace) Print(out io.Writer) error {
	text := p.Key + "\n"
	line := func(label, value string) {
		if value != "" {
			text += fmt.Sprintf("  %-12s %s\n", label+":", value)
		}
	}
	line("location", p.Location.String())
	line("within", p.Within)
	line("numbers", strings.Join(p.Numbers, ", "))
	line("description", p.Description)
	line("source", p.Source)
	if p.Changed != nil {
		line("changed", describeRevision(*p.Changed))
	}
	_, err := io.WriteString(out, text)
	return err
}

// summary describes a place on one line.
func summary(s *placedb.State) string {
	text := s.Location.String()
	if s.Within != "" {
		text += "; within " + s.Within
	}
	if s.Numbers != nil {
		text += "; callback " + strings.Join(s.Numbers, ", ")
	}
	if s.Description != "" {
		text += "; " + s.Description
	}
	return text
}

func describeRevision(r placedb.Revision) string {
	return fmt.Sprintf("revision %d, %s, by %s (%s)", r.Number, r.Time.Local().Format(time.DateTime+" MST"), r.User, r.Command)
}

func describeCounts(c placedb.Counts) string {
	return fmt.Sprintf("%d added, %d changed, %d removed, %d unchanged", c.Added, c.Changed, c.Removed, c.Unchanged)
}

func listChanges(changes []placedb.Change, unlisted int, indent string) string {
	var text strings.Builder
	for _, c := range changes {
		switch {
		case c.Before == nil:
			fmt.Fprintf(&text, "%s+ %s: %s\n", indent, c.Key, summary(c.After))
		case c.After == nil:
			fmt.Fprintf(&text, "%s- %s: %s\n", indent, c.Key, summary(c.Before))
		default:
			fmt.Fprintf(&text, "%s~ %s: %s\n%s    was: %s\n", indent, c.Key, summary(c.After), indent, summary(c.Before))
		}
	}
	if unlisted > 0 {
		fmt.Fprintf(&text, "%sand %d more\n", indent, unlisted)
	}
	return text.String()
}

// placesEdited is the result of import, set and remove.
type placesEdited struct{ placeedit.Result }

func (e placesEdited) Print(out io.Writer) error {
	text := listChanges(e.Changes, e.Unlisted, "")
	for _, note := range e.Notes {
		text += "Note: " + note.String() + "\n"
	}
	text += describeCounts(e.Counts)
	if e.DryRun {
		text += " (a dry run: nothing was written)"
	}
	_, err := fmt.Fprintln(out, text+".")
	return err
}
