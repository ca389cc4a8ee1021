package flood

import (
	"math"
	"slices"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/alerting/bulletin"
	"github.com/emsvc/emsvc/internal/plane/link"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
)

const (
	// A manifest with alerts in it is signed again this often, which renews their leases and sets the nodes' clocks.
	renewal = time.Hour
	// clockStep is how far the PONA's clock may jump before the nodes are told.
	clockStep = 2 * time.Second
)

// Publisher is what a PONA signs as.
type Publisher struct {
	Node    chain.MAC
	Secret  *sitekey.Secret
	Sealing uint8  // the number in use
	URI     string // under which it serves the documents; one of more than 255 bytes is left out
}

// publication is what a PONA has been told to send.
type publication struct {
	entries []entry
	content map[link.File][]byte
	named   map[key]bool // with those that were left out, which are not withdrawn for that
	leftOut int
}

// Publish replaces a PONA's alerts. The first have room first.
func (n *Node) Publish(all []bulletin.Bulletin) {
	p, room := &publication{content: map[link.File][]byte{}, named: map[key]bool{}}, bulletin.MaxTotal
	for _, b := range all {
		k := keyOf(b.ID)
		if p.named[k] {
			continue
		}
		p.named[k] = true
		encoded, err := b.Encode()
		if err != nil || len(p.entries) == bulletin.MaxActive || len(encoded) > room {
			p.leftOut++
			continue
		}
		e := entry{k, link.FileOf(encoded), milliseconds(b.Effective), milliseconds(b.Expires)}
		p.entries, p.content[e.File], room = append(p.entries, e), encoded, room-len(encoded)
	}
	n.publication, n.stale = p, true
}

// publish signs a new manifest if the last is out of date. That may be one that a neighbour
// has brought back after this PONA lost its disk, whose serial it must then exceed.
func (n *Node) publish(now time.Time) {
	p, as, clock := n.publication, n.setting.Publisher, now.UnixMilli()
	if p == nil || as.Secret == nil {
		return
	}
	next := &manifest{heading: heading{Site: as.Secret.Public(), Origin: as.Node, Serial: uint64(max(clock, 1)), Issued: clock}}
	if len(as.URI) <= math.MaxUint8 {
		next.uri = as.URI
	}
	next.entries = slices.DeleteFunc(slices.Clone(p.entries), func(e entry) bool { return next.expired(e, clock) })
	last := n.shelf.edition(as.Node)
	if last != nil {
		next.Serial, next.withdrawn = max(next.Serial, last.Serial+1), p.withdraw(last, clock)
	}
	if last == nil && len(next.entries) > 0 || last != nil && (n.signedAs != as || last.outdated(now, next)) {
		next.Endorsements = [2]sitekey.Signature{as.Secret.Endorse(as.Sealing), as.Secret.Endorse(max(as.Sealing-1, sitekey.FirstKeyNumber))}
		next.sign(as.Secret.Signer)
		n.shelf.shelve(now, next, clock)
		n.signedAs, n.unsaved = as, true
	}
}

func (p *publication) withdraw(last *edition, clock int64) []key {
	withdrawn := slices.DeleteFunc(slices.Clone(last.withdrawn), func(k key) bool { return p.named[k] })
	for _, e := range last.entries {
		if !p.named[e.Key] && (e.Expires == 0 || clock < e.Expires) {
			withdrawn = append(withdrawn, e.Key)
		}
	}
	return withdrawn[max(0, len(withdrawn)-maxWithdrawn):]
}

func (e *edition) outdated(now time.Time, next *manifest) bool {
	if !slices.Equal(e.entries, next.entries) || !slices.Equal(e.withdrawn, next.withdrawn) {
		return true
	}
	// A node that was switched off is behind the time, and must not start an alert late for that.
	started := slices.ContainsFunc(e.entries, func(listed entry) bool { return e.Issued < listed.Effective && listed.Effective <= next.Issued })
	step := next.Issued - e.clock(now)
	return len(e.entries) > 0 && (started || next.Issued-e.Issued >= renewal.Milliseconds() || max(step, -step) > clockStep.Milliseconds())
}
