package rtpbridge

import (
	"encoding/json"
	"errors"
	"net/netip"
	"slices"
)

// savedLeg is a leg's latest offer and answer. Resumed streams are sent under new SSRCs, so that SRTP never reuses a
// key stream, however old the saved state is.
type savedLeg struct {
	Options  LegOptions `json:"options"`
	Origin   netip.Addr `json:"origin"`
	ID       uint64     `json:"id"`
	Version  uint64     `json:"version"`
	Ours     []byte     `json:"ours"`
	Theirs   []byte     `json:"theirs"`
	Answered bool       `json:"answered,omitempty"`
}

// Save implements sip.Leg.
func (g *Leg) Save() json.RawMessage {
	g.bridge.mu.Lock()
	defer g.bridge.mu.Unlock()
	saved, _ := json.Marshal(savedLeg{g.options, g.origin, g.id, g.version, g.described, g.theirs, g.answered}) // Plain data cannot fail to encode.
	return saved
}

// ResumeLeg restores a leg from the result of [Leg.Save]. It reopens the same ports if they are free.
func (b *Bridge) ResumeLeg(encoded json.RawMessage, local netip.Addr) (*Leg, error) {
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
	picked, _ := g.pick(theirs) // The call may have had no media.
	for _, own := range ours {
		l := g.resumeLine(own)
		g.lines = append(g.lines, l)
		if l.port == nil || picked[l.stream] < 0 {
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

func (g *Leg) resumeLine(own remoteLine) *line {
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
	l.ours, l.direction, l.muxed, l.languages = own.codecs, own.direction, own.muxed, own.languages[:len(own.languages)/2] // The SDP lists each language twice, for sending and for receiving.
	if len(own.keys) > 0 {
		l.key = own.keys[0]
	}
	return l
}

// Renew implements sip.Leg.
func (g *Leg) Renew() []byte {
	// Even if nothing has changed here, another PONA may have sent the peer later versions. The peer would ignore a
	// version that it has seen, so the version jumps ahead.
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

// Abandon closes the bridge without sending an RTCP BYE, because another process continues the call.
func (b *Bridge) Abandon() {
	b.deactivate()
	b.Close()
}

func (b *Bridge) deactivate() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.active = nil
	b.reroute()
}
