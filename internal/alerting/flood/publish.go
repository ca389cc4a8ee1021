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
	// renewal is how often a manifest that lists alerts is signed again. That renews their leases, and sets the nodes' clocks.
	renewal = time.Hour
	// clockStep is how far the PONA's clock may jump before it signs a new manifest to correct the nodes' clocks.
	clockStep = 2 * time.Second
)

// Publisher is the identity with which a PONA signs its manifests.
type Publisher struct {
	Node    chain.MAC
	Secret  *sitekey.Secret
	Sealing uint8  // the number of the sealing key in use
	URI     string // the base URI at which it serves the documents; left out if longer than 255 bytes
}

// publication is the set of alerts that a PONA has been given to send.
type publication struct {
	entries []entry
	content map[link.File][]byte
	named   map[key]bool // all alerts, so that one that was left out for lack of room is not withdrawn
	leftOut int
}

// Publish replaces a PONA's alerts. If they do not all fit, the earlier ones are preferred.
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
		p.entries = append(p.entries, e)
		p.content[e.File] = encoded
		room -= len(encoded)
	}
	n.publication, n.stale = p, true
}

// publish signs a new manifest if the last one is out of date. If this PONA has lost its disk, the last
// one may have come back from a neighbour, and the new serial must exceed its serial.
func (n *Node) publish(now time.Time) {
	p, as, clock := n.publication, n.setting.Publisher, now.UnixMilli()
	if p == nil || as.Secret == nil {
		return
	}
	next := &manifest{header: header{Site: as.Secret.Public(), Origin: as.Node, Serial: uint64(max(clock, 1)), Issued: clock}}
	if len(as.URI) <= math.MaxUint8 {
		next.uri = as.URI
	}
	next.entries = slices.DeleteFunc(slices.Clone(p.entries), func(e entry) bool { return next.expired(e, clock) })
	last := n.store.version(as.Node)
	if last != nil {
		next.Serial, next.withdrawn = max(next.Serial, last.Serial+1), p.withdraw(last, clock)
	}
	if last == nil && len(next.entries) > 0 || last != nil && (n.signedAs != as || last.outdated(now, next)) {
		next.Endorsements = [2]sitekey.Signature{as.Secret.Endorse(as.Sealing), as.Secret.Endorse(max(as.Sealing-1, sitekey.FirstKeyNumber))}
		next.sign(as.Secret.Signer)
		n.store.addManifest(now, next, clock)
		n.signedAs, n.unsaved = as, true
	}
}

// withdraw returns the withdrawn keys for the next manifest: the earlier ones, and the unexpired alerts that are no longer published.
func (p *publication) withdraw(last *manifestVersion, clock int64) []key {
	withdrawn := slices.DeleteFunc(slices.Clone(last.withdrawn), func(k key) bool { return p.named[k] })
	for _, e := range last.entries {
		if !p.named[e.Key] && (e.Expires == 0 || clock < e.Expires) {
			withdrawn = append(withdrawn, e.Key)
		}
	}
	return withdrawn[max(0, len(withdrawn)-maxWithdrawn):]
}

// outdated reports whether this manifest must be replaced by next.
func (e *manifestVersion) outdated(now time.Time, next *manifest) bool {
	if !slices.Equal(e.entries, next.entries) || !slices.Equal(e.withdrawn, next.withdrawn) {
		return true
	}
	// An alert that has become effective needs a new manifest, or a node whose clock
	// stood still while it was off would start the alert late.
	started := slices.ContainsFunc(e.entries, func(listed entry) bool { return e.Issued < listed.Effective && listed.Effective <= next.Issued })
	step := next.Issued - e.clock(now)
	return len(e.entries) > 0 && (started || next.Issued-e.Issued >= renewal.Milliseconds() || max(step, -step) > clockStep.Milliseconds())
}
