package console

import (
	"cmp"
	"slices"

	"github.com/emsvc/emsvc/locdb"
)

// maxFindings is how many findings of each kind are listed. The rest are only counted.
const maxFindings = 2000

type audit struct {
	Total int            `json:"total"`
	Kinds []findingGroup `json:"kinds"`
}

type findingGroup struct {
	Kind     string          `json:"kind"`
	Title    string          `json:"title"`
	Advice   string          `json:"advice,omitempty"`
	Total    int             `json:"total"`
	Findings []locdb.Finding `json:"findings"`
}

// findingKinds lists the kinds of finding, most serious first.
var findingKinds = []findingGroup{
	{Kind: "no-location", Title: "No location", Advice: "Give the node a [location], or import a row for it."},
	{Kind: locdb.Conflict, Title: "Locations that disagree", Advice: "Find out where the node really is, and correct the node's configuration or the imported row."},
	{Kind: "swapped-coordinates", Title: "Coordinates that are swapped or have the wrong sign", Advice: "Correct the latitude and longitude: they choose the PSAP."},
	{Kind: "moved", Title: "Relays that have been moved", Advice: "Check the location, then run `pona audit --accept`."},
	{Kind: "no-psap", Title: "Locations that no PSAP is known to serve", Advice: "Check the position, or add a boundary or a rule that covers it."},
	{Kind: "invalid-address", Title: "Addresses that fail validation", Advice: "Spell the address as the PSAP's street guide does."},
	{Kind: "missing-street", Title: "No street", Advice: "Add the street, without which responders cannot be sent."},
	{Kind: "missing-floor", Title: "No floor", Advice: "Add the floor, or responders must search the building."},
	{Kind: "stale", Title: "Out of date", Advice: "Remove the row, or run `pona audit --retire MAC` for a relay that is gone for good."},
}

func runAudit(run func(each func(locdb.Finding))) audit {
	a := audit{Kinds: slices.Clone(findingKinds)}
	run(func(f locdb.Finding) {
		at := slices.IndexFunc(a.Kinds, func(g findingGroup) bool { return g.Kind == f.Kind })
		if at < 0 {
			at = len(a.Kinds)
			a.Kinds = append(a.Kinds, findingGroup{Kind: f.Kind})
		}
		g := &a.Kinds[at]
		g.Title = cmp.Or(g.Title, f.Kind)
		g.Total++
		a.Total++
		if g.Total <= maxFindings {
			g.Findings = append(g.Findings, f)
		}
	})
	a.Kinds = slices.DeleteFunc(a.Kinds, func(g findingGroup) bool { return g.Total == 0 })
	return a
}
