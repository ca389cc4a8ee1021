package calllog

import (
	"fmt"
	"io"
	"iter"
	"strconv"
	"strings"
	"time"

	"github.com/emsvc/emsvc/internal/places/sheet"
)

// Field is one named value of a record, as lines of text.
type Field struct {
	Name  string
	Lines []string
}

// Fields returns the record as text, for display and export. Every record has the same names in the same order.
func (r Record) Fields() []Field {
	one := func(name, text string) Field { return Field{name, []string{text}} }
	after := func(name string, from, to time.Time) Field {
		if from.IsZero() || to.IsZero() {
			return Field{Name: name}
		}
		return one(name, strconv.FormatFloat(to.Sub(from).Seconds(), 'f', 3, 64))
	}
	degrees := func(name string, value *float64) Field {
		if value == nil {
			return Field{Name: name}
		}
		return one(name, strconv.FormatFloat(*value, 'f', -1, 64))
	}
	count := func(name string, n uint64) Field { return one(name, strconv.FormatUint(n, 10)) }
	hops, routes := Field{Name: "chain"}, Field{Name: "routes"}
	for _, hop := range r.Chain {
		verified := "unverified"
		if hop.Verified {
			verified = "verified"
		}
		hops.Lines = append(hops.Lines, fmt.Sprintf("%s %s %s %s", hop.Node, hop.Port, hop.Medium, verified))
	}
	for _, a := range r.Routes {
		outcome := "took it"
		if a.Problem != "" {
			outcome = a.Problem
		}
		routes.Lines = append(routes.Lines, fmt.Sprintf("%s after %v: %s", a.URI, a.Ended.Sub(a.Started).Round(time.Millisecond), outcome))
	}
	return []Field{
		one("id", r.ID), one("started", r.Started.UTC().Format("2006-01-02T15:04:05.000Z")), one("kind", string(r.Kind)), one("state", r.State()),
		one("service", r.Service), one("dialled", r.Dialled), one("terminal", r.Terminal.String()), one("number", r.Number), one("callback_number", r.CallbackNumber),
		one("location", r.Location.String()), one("building", r.Location.Building), one("floor", r.Location.Floor), one("room", r.Location.Room),
		degrees("latitude", r.Location.Latitude), degrees("longitude", r.Location.Longitude), one("method", r.Method), {"why", r.Why}, {"notes", r.Notes},
		hops, one("pona", r.PONA.String()), one("psap", r.Route()), routes,
		after("seconds_to_ring", r.Started, r.Rang), after("seconds_to_answer", r.Started, r.Answered), after("seconds_connected", r.Answered, r.Ended),
		count("packets_from_caller", r.FromCaller.Received), count("lost_from_caller", r.FromCaller.Lost),
		count("packets_from_psap", r.FromPSAP.Received), count("lost_from_psap", r.FromPSAP.Lost),
		count("moves", uint64(r.Moves)), count("pick_ups", uint64(r.PickUps)), one("follows", r.Follows), {"callbacks", r.Callbacks},
	}
}

// State is "calling", "ringing" or "answered" while the call lasts, and then its outcome.
func (r Record) State() string {
	switch {
	case !r.Live():
		return r.Outcome
	case !r.Answered.IsZero():
		return "answered"
	case !r.Rang.IsZero():
		return "ringing"
	}
	return "calling"
}

// WriteCSV writes a header row and one row for each record. Cells are escaped so that a spreadsheet runs none as a formula.
func WriteCSV(to io.Writer, records iter.Seq[Record]) error {
	return sheet.WriteDelimited(to, ',', func(yield func([]string) bool) {
		var cells []string
		for _, field := range (Record{}).Fields() {
			cells = append(cells, field.Name)
		}
		if !yield(cells) {
			return
		}
		for r := range records {
			for i, field := range r.Fields() {
				cells[i] = strings.Join(field.Lines, " | ")
			}
			if !yield(cells) {
				return
			}
		}
	})
}
