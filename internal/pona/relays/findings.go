package relays

import (
	"slices"
	"strings"
	"time"

	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/pona/locator"
	"github.com/emsvc/emsvc/locdb"
)

// maxFindings is how many findings a relay is sent, and how many conflicts are alarms. `pona audit` lists them all.
const maxFindings = 8

// findingsText returns the findings as one message's text, with a line for each.
func findingsText(findings []locdb.Finding) string {
	if len(findings) == 0 {
		return ""
	}
	var lines []string
	for _, f := range findings[:min(len(findings), maxFindings)] {
		lines = append(lines, f.String())
	}
	return connection.SplitText(strings.Join(lines, "\n"))[0]
}

// Audit checks the locations of every node. It tells each relay whose findings
// or positions have changed, and keeps the conflicts as alarms. It may wait for the relays' sessions.
func (r *Registry) Audit(s *locator.Snapshot) {
	var conflicts []string
	for node, findings := range s.Auditor(r.Node).Nodes() {
		for _, f := range findings {
			if f.Kind == locdb.Conflict && len(conflicts) < maxFindings {
				conflicts = append(conflicts, f.String())
			}
		}
		id := r.relay(node).connection
		if r.registrationOf(id) == nil {
			continue
		}
		text, positions := findingsText(findings), s.PortPositions(node)
		r.withRegistration(id, func(conn *connection.Conn, reg *registration) {
			if reg.verified {
				s.Nodes.Attach(time.Now(), conn.Chain()) // This records that the relay is still there.
			}
			if reg.findings != text || !slices.Equal(reg.positions, positions) {
				reg.findings, reg.positions = text, positions
				reg.sendRegistered(conn)
			}
		})
	}
	r.setConflicts(conflicts)
}

func (r *Registry) setConflicts(conflicts []string) {
	before := r.Conflicts()
	r.conflicts.Store(&conflicts)
	for _, conflict := range conflicts {
		if !slices.Contains(before, conflict) {
			subject, _, _ := strings.Cut(conflict, ": ") // The rest has street addresses, which stay out of the log.
			r.Log.Warn("locations are in conflict: run `pona audit`", "subject", subject)
		}
	}
}

// Conflicts returns the alarms about conflicting locations, as of the last [Registry.Audit].
func (r *Registry) Conflicts() []string {
	if conflicts := r.conflicts.Load(); conflicts != nil {
		return *conflicts
	}
	return nil
}
