package call

import (
	"time"

	"github.com/emsvc/emsvc/internal/pona/health"
)

const (
	// pageAfter is how long a terminal has to answer on its saved chain, before the whole site is paged for it.
	pageAfter = 200 * time.Millisecond
	// PageInterval is how often a silent terminal is paged, and how often [Cluster.Want] is repeated.
	PageInterval = 500 * time.Millisecond
)

// pager is the search for a terminal that a callback or a text is waiting for.
type pager struct{ began, lastPaged, lastWanted time.Time }

// isWanted reports whether a callback or a text is waiting for the terminal.
func (s *session) isWanted() bool {
	return s.call != nil && s.call.awaitsTerminal() || len(s.deliveries) > 0
}

// page looks for a terminal that is wanted. The other PONAs tunnel its frames here, and all page it while it is silent.
func (s *session) page(now time.Time) {
	p := &s.pager
	if !s.isWanted() {
		*p = pager{}
		return
	}
	if p.began.IsZero() {
		p.began = now
	}
	allowedSilence := pageAfter
	if s.conn.Heard().After(p.began) { // A terminal that rings sends pings, but not quite as often as it would be paged.
		allowedSilence = 2 * PageInterval
	}
	isDue := s.silence(now, p.began) >= allowedSilence && now.Sub(p.lastPaged) >= PageInterval
	if isDue {
		if p.lastPaged.IsZero() {
			s.Health.Count(health.TerminalPaged)
		}
		p.lastPaged = now
		s.Uplink.Page(s.conn.Keys())
	}
	if isDue || now.Sub(p.lastWanted) >= PageInterval {
		p.lastWanted = now
		s.Cluster.Want(s.id, isDue)
	}
}
