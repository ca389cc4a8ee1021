package pona

import (
	"slices"
	"strings"
	"time"

	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/locdb"
)

// A relay is told of this many findings, and `pona status` shows this many conflicts. `pona audit` has them all.
const maxFindingsTold = 8

func verdictOf(findings []locdb.Finding) string {
	if len(findings) == 0 {
		return ""
	}
	var lines []string
	for _, f := range findings[:min(len(findings), maxFindingsTold)] {
		lines = append(lines, f.String())
	}
	return connection.SplitText(strings.Join(lines, "\n"))[0]
}

// recheckRelays tells each relay whose verdict has changed, and keeps the conflicts for alarms.
func (p *PONA) recheckRelays(a *atlas) {
	p.node.Locate(a.positionsOf(p.places, p.node.Address()))
	var conflicts []string
	for node, findings := range a.auditor(p.places, p.node.Address()).Nodes() {
		for _, f := range findings {
			if f.Kind == locdb.Conflict && len(conflicts) < maxFindingsTold {
				conflicts = append(conflicts, f.String())
			}
		}
		if peer, verdict := p.inMemory(p.relays.get(node).connection), verdictOf(findings); peer != nil {
			positions := a.positionsOf(p.places, node)
			peer.act(func(now time.Time) {
				r := &peer.reports
				if r.verified {
					p.places.Attach(now, peer.conn.Chain()) // it is still there
				}
				if r.complete && (r.verdict != verdict || !slices.Equal(r.positions, positions)) {
					r.verdict, r.positions = verdict, positions
					peer.tellRegistered()
				}
			})
		}
	}
	was := p.survey.conflicts.Swap(&conflicts)
	for _, conflict := range conflicts {
		if was == nil || !slices.Contains(*was, conflict) {
			subject, _, _ := strings.Cut(conflict, ": ") // the rest has addresses
			p.log.Warn("locations are in conflict: run `pona audit`", "subject", subject)
		}
	}
}
