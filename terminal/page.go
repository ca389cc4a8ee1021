package terminal

import (
	"slices"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/link"
)

// pageGap is the least time between a line's answers to pages. One that comes sooner waits.
const pageGap = 250 * time.Millisecond

// paging is what a line remembers of the pages that named it.
type paging struct {
	latest   map[chain.MAC]link.Page // by origin
	waiting  bool
	answered time.Time
}

// hearPage needs no signature: only a line's PONAs can make its tag, and that covers the page's number.
// A page is answered once, or whoever replays it would learn which terminal it names.
func (p *phone) hearPage(page link.Page) {
	for _, l := range p.lines {
		if !slices.Contains(page.Tags[:], l.conn.Keys().PageTag(page.Nonce())) {
			continue
		}
		if l.pages.latest == nil {
			l.pages.latest = map[chain.MAC]link.Page{}
		}
		if last, known := l.pages.latest[page.Origin]; !known || page.Compare(last) > 0 {
			l.pages.latest[page.Origin], l.pages.waiting = page, true
		}
	}
}

func (p *phone) answerPage(now time.Time, l *line) {
	if l.pages.waiting && now.Sub(l.pages.answered) >= pageGap {
		l.pages.waiting, l.pages.answered = false, now
		p.rouse(now, l)
	}
}
