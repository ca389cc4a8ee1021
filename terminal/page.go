package terminal

import (
	"slices"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/link"
)

// pageGap is the shortest time between a line's answers to pages. A page that comes sooner waits.
const pageGap = 250 * time.Millisecond

// paging is what a line remembers of the pages that named it. A PONA pages a terminal that it cannot reach for a
// callback.
type paging struct {
	latest   map[chain.MAC]link.Page // by origin
	waiting  bool
	answered time.Time
}

// receivePage notes a page that names the line. A page needs no signature: only the line's PONAs can compute its tag,
// and the tag covers the page's number. Each page is answered only once, because otherwise anyone who replayed it would
// learn which terminal it names.
func (l *line) receivePage(page link.Page) {
	if !slices.Contains(page.Tags[:], l.conn.Keys().PageTag(page.Nonce())) {
		return
	}
	if l.pages.latest == nil {
		l.pages.latest = map[chain.MAC]link.Page{}
	}
	if last, known := l.pages.latest[page.Origin]; !known || page.Compare(last) > 0 {
		l.pages.latest[page.Origin], l.pages.waiting = page, true
	}
}

// takeDue reports whether a page is to be answered now, and if so marks it as answered.
func (p *paging) takeDue(now time.Time) bool {
	if !p.waiting || now.Sub(p.answered) < pageGap {
		return false
	}
	p.waiting, p.answered = false, now
	return true
}
