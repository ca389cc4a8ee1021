package rtpbridge

import (
	"encoding/json"
	"errors"
	"net/netip"
	"slices"

	"github.com/emsvc/emsvc/sip"
)

// savedLeg is the last offer and answer. The streams that we send go on under new SSRCs,
// so that SRTP uses no key stream twice however old this is.
type savedLeg struct {
	Options  sip.LegOptions `json:"options"`
	Origin   netip.Addr     `json:"origin"`
	ID       uint64         `json:"id"`
	Version  uint64         `json:"version"`
	Ours     []byte         `json:"ours"`
	Theirs   []byte         `json:"theirs"`
	Answered bool           `json:"answered,omitempty"`
}

// Save implements [sip.Leg].
func (g *Leg) Save() json.RawMessage {
	g.bridge.mu.Lock()
	defer g.bridge.mu.Unlock()
	saved, _ := json.Marshal(savedLeg{g.options, g.origin, g.id, g.version, g.described, g.theirs, g.answered}) // it is plain data
	return saved
}

// ResumeLeg implements [sip.Media]. It takes the same ports if they are free.
func (b *Bridge) ResumeLeg(encoded json.RawMessage, local netip.Addr) (sip.Leg, error) {
	var saved savedLeg
	err := json.Unmarshal(encoded, &saved)
	ours, ourErr := parseSDP(saved.Ours)
	theirs, theirErr := parseSDP(saved.Theirs)
	if err := errors.Join(err, ourErr, theirErr); err != nil {
		return nil, err
	}
	saved.Options.Local = local
	g := &Leg{
		bridge: b, options: saved.Options, origin: saved.Origin, id: saved.ID, version: saved.Version,
		described: saved.Ours, theirs: saved.Theirs, answered: saved.Answered,
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	picked, _ := g.pick(theirs) // the call may have had no media
	for _, own := range ours {
		l := g.resumeLine(own)
		if g.lines = append(g.lines, l); l.port == nil || picked[l.stream] < 0 {
			continue
		}
		d := theirs[picked[l.stream]]
		d.keys = slices.DeleteFunc(d.keys, func(k key) bool { return k.suite != l.key.suite })
		agreed := g.carried(d)
		if g.answered {
			agreed = agreed[:min(len(agreed), 1)]
		}
		l.follow(d, agreed)
		l.in.joinedLate, l.sent.resumed = true, true
	}
	return g, nil
}

func (g *Leg) resumeLine(own described) *line {
	if !own.usable {
		return &line{name: own.name}
	}
	b := g.bridge
	if was := b.ports[own.stream]; !b.closed && b.open(own.stream, own.address.Port()) == nil {
		was.close()
	}
	p, err := b.port(own.stream)
	if err != nil {
		return &line{name: own.name}
	}
	l := newLine(g, own.stream, p, own.name)
	l.ours, l.direction, l.muxed, l.languages = own.codecs, own.direction, own.muxed, own.languages[:len(own.languages)/2] // sent and received
	if len(own.keys) > 0 {
		l.key = own.keys[0]
	}
	return l
}

// Renew implements [sip.Leg].
func (g *Leg) Renew() []byte {
	// If nothing has changed here, the peer may have had later versions from another PONA, and ignore one that it has seen.
	const leap = 16
	was := g.Description()
	offer := g.Offer()
	g.bridge.mu.Lock()
	defer g.bridge.mu.Unlock()
	if slices.Equal(was, offer) {
		g.version += leap - 1
		return g.describe()
	}
	return offer
}

// Abandon frees the ports without a goodbye, since the call goes on in another process.
func (b *Bridge) Abandon() {
	b.mu.Lock()
	b.active = nil
	b.reroute()
	b.mu.Unlock()
	b.Close()
}
