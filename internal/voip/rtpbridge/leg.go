package rtpbridge

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/pion/sdp/v3"

	"github.com/emsvc/emsvc/internal/voip/codec"
)

// ErrNoCommonFormat means that the PSAP's SDP has no audio or text format that the terminal can use.
var ErrNoCommonFormat = errors.New("no media format in common")

// The payload types that we offer. The terminal's other codecs are numbered from firstFreeType.
const textType, redundancyType, eventType, firstFreeType = 98, 100, 101, 102

// LegOptions say what a leg offers, and whose media it accepts. They have the fields of sip.LegOptions, which
// documents them and converts to this type. Package sip imports this package, so its type cannot be used here.
type LegOptions struct {
	Local       netip.Addr     `json:"local"`
	Sources     []netip.Prefix `json:"sources,omitempty"`
	Plain       bool           `json:"plain,omitempty"`
	OfferSRTP   bool           `json:"offer_srtp,omitempty"`
	RequireSRTP bool           `json:"require_srtp,omitempty"`
	Loopback    bool           `json:"loopback,omitempty"`
}

// Leg is the SDP offer/answer state of one dialog. It implements sip.Leg. The bridge's lock guards it.
type Leg struct {
	bridge  *Bridge
	options LegOptions
	// lines are in the order of the SDP, which never changes (RFC 3264 §8). At most one for each stream has a port.
	lines             []*line
	id, version       uint64
	origin            netip.Addr // the address in the o= line, which stays the same when another PONA takes over (RFC 3264 §8)
	described, theirs []byte     // the latest local and remote SDP
	answered          bool       // the local SDP was the answer
}

// NewLeg returns the leg for a new dialog. It carries no media until [Leg.Use].
func (b *Bridge) NewLeg(options LegOptions) *Leg {
	return &Leg{bridge: b, options: options, origin: options.Local, id: uint64(rand.Uint32())}
}

func (g *Leg) line(stream uint8) *line {
	if at := slices.IndexFunc(g.lines, func(l *line) bool { return l.port != nil && l.stream == stream }); at >= 0 {
		return g.lines[at]
	}
	return nil
}

// change runs f with the bridge locked, and then updates the routes and the timer. If f succeeds, it notifies the
// terminal.
func (g *Leg) change(f func() error) error {
	b := g.bridge
	err := func() error {
		b.mu.Lock()
		defer b.mu.Unlock()
		defer b.schedule(time.Now())
		defer b.reroute()
		return f()
	}()
	if err == nil {
		b.config.Terminal.Changed()
	}
	return err
}

// Use implements sip.Leg.
func (g *Leg) Use() {
	_ = g.change(func() error { // This cannot fail.
		if b := g.bridge; b.active != g && !b.closed {
			b.active = g
			b.text.Restart()
		}
		return nil
	})
}

// Drop implements sip.Leg.
func (g *Leg) Drop() {
	_ = g.change(func() error { // This cannot fail.
		if g.bridge.active == g {
			g.bridge.active = nil
		}
		return nil
	})
}

// Description implements sip.Leg.
func (g *Leg) Description() []byte {
	g.bridge.mu.Lock()
	defer g.bridge.mu.Unlock()
	return g.described
}

// Offer implements sip.Leg. Within a call it keeps the negotiated codecs, and adds both G.711 laws in case
// another party takes over.
func (g *Leg) Offer() []byte {
	b := g.bridge
	b.mu.Lock()
	defer b.mu.Unlock()
	for stream := uint8(0); g.described == nil && stream < codec.Streams; stream++ {
		if codecs := g.offerable(stream); len(codecs) > 0 {
			g.addLine(stream, codecs)
		}
	}
	for _, l := range g.lines {
		l.direction = sendrecv
		if l.stream == codec.AudioStream {
			l.ours = withBothLaws(l.ours)
		}
	}
	b.reroute()
	return g.describe()
}

func (g *Leg) addLine(stream uint8, codecs []codec.Codec) {
	p, err := g.bridge.port(stream)
	if err != nil {
		return // The call continues without this stream.
	}
	l := newLine(g, stream, p, sdp.MediaName{Media: codec.Kind(stream), Protos: []string{"RTP", "AVP"}})
	// A peer that supports SRTP uses keys offered on the plain profile, and any other peer ignores them (RFC 8643).
	l.ours, l.languages = codecs, g.bridge.config.Languages
	if g.options.OfferSRTP {
		l.key = newKey("1", offeredSuite)
	}
	if g.options.RequireSRTP {
		l.name.Protos[1] = "SAVP"
	}
	if g.options.Plain {
		l.languages = nil
	}
	g.lines = append(g.lines, l)
}

func (g *Leg) offerable(stream uint8) (codecs []codec.Codec) {
	for _, c := range g.bridge.codecs {
		if c.Stream != stream || g.options.Plain && !isG711(c) || slices.ContainsFunc(codecs, c.Same) {
			continue
		}
		c.PayloadType = firstFreeType + uint8(len(codecs))
		for static, encoding := range staticTypes {
			if c.Is(encoding) {
				c.PayloadType = static
			}
		}
		codecs = append(codecs, c)
	}
	switch {
	case stream == codec.AudioStream:
		return append(withBothLaws(codecs), codec.Codec{PayloadType: eventType, Encoding: events, Parameters: "0-15"})
	case stream == codec.TextStream && codecs != nil:
		return []codec.Codec{
			{Stream: stream, PayloadType: redundancyType, Encoding: redundancy, Parameters: fmt.Sprintf("%d/%[1]d/%[1]d", textType)},
			{Stream: stream, PayloadType: textType, Encoding: codec.T140},
		}
	}
	return codecs
}

func withBothLaws(codecs []codec.Codec) []codec.Codec {
	for _, law := range []codec.Law{codec.MuLaw, codec.ALaw} {
		if !slices.ContainsFunc(codecs, law.Codec().Same) {
			codecs = append(slices.Clip(codecs), law.Codec())
		}
	}
	return codecs
}

// carried returns those of a remote line's codecs that the terminal can use, best first.
func (g *Leg) carried(d remoteLine) []codec.Codec {
	if !d.usable || len(d.keys) == 0 && (d.secure || g.options.RequireSRTP) {
		return nil
	}
	return slices.DeleteFunc(slices.Clone(d.codecs), func(c codec.Codec) bool {
		_, ok := g.bridge.counterpart(c)
		return !ok
	})
}

// pick returns, for each stream, the index of the PSAP's media line to use, or -1.
func (g *Leg) pick(theirs []remoteLine) (picked [codec.Streams]int, err error) {
	err = ErrNoCommonFormat
	for stream := range picked {
		picked[stream] = slices.IndexFunc(theirs, func(d remoteLine) bool { return int(d.stream) == stream && len(g.carried(d)) > 0 })
		if picked[stream] >= 0 && stream != codec.VideoStream { // A call with only video is not usable.
			err = nil
		}
	}
	return picked, err
}

// CanAnswer reports whether an offer has any media that the terminal can use.
func (b *Bridge) CanAnswer(offer []byte) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	theirs, err := parseSDP(offer)
	if err == nil {
		_, err = (&Leg{bridge: b}).pick(theirs)
	}
	return err == nil
}

// Accept implements sip.Leg. It matches lines by media type, because some peers leave out the lines that they
// reject.
func (g *Leg) Accept(answer []byte) error {
	return g.change(func() error {
		theirs, err := parseSDP(answer)
		if err != nil {
			return err
		}
		picked, err := g.pick(theirs)
		if err != nil {
			return err
		}
		for _, l := range g.lines {
			if l.port == nil {
				continue
			}
			var d remoteLine
			if at := picked[l.stream]; at >= 0 {
				d = theirs[at]
			}
			d.keys = slices.DeleteFunc(d.keys, func(k key) bool { return k.suite != l.key.suite })
			l.follow(d, g.carried(d))
		}
		g.theirs, g.answered = bytes.Clone(answer), false
		return nil
	})
}

// Answer implements sip.Leg.
func (g *Leg) Answer(offer []byte) (answer []byte, _ error) {
	err := g.change(func() error {
		theirs, err := parseSDP(offer)
		if err != nil {
			return err
		}
		picked, err := g.pick(theirs)
		if err != nil {
			return err
		}
		var lines []*line
		for i, d := range theirs {
			l := &line{name: d.name}
			if d.usable && picked[d.stream] == i {
				l = g.answerLine(d)
			}
			lines = append(lines, l)
		}
		g.lines, g.theirs, g.answered = lines, bytes.Clone(offer), true
		answer = g.describe()
		return nil
	})
	return answer, err
}

func (g *Leg) answerLine(d remoteLine) *line {
	l := g.line(d.stream)
	if l == nil {
		p, err := g.bridge.port(d.stream)
		if err != nil {
			return &line{name: d.name}
		}
		l = newLine(g, d.stream, p, d.name)
	}
	if len(d.keys) == 0 {
		l.key = key{}
	} else if theirs := d.keys[0]; theirs.suite != l.key.suite || l.needsNewKey(d) {
		l.key = newKey(theirs.tag, theirs.suite)
	} else {
		l.key.tag = theirs.tag
	}
	l.name, l.direction, l.muxed, l.languages = d.name, reverse[d.direction], d.muxed, chooseLanguage(g.bridge.config.Languages, d.languages)
	l.follow(d, g.carried(d)[:1])
	l.ours = slices.Clone(l.agreed)
	if own, _ := g.bridge.counterpart(l.ours[0]); d.stream != codec.VideoStream {
		l.ours[0].Parameters = own.Parameters // These say how the terminal wants to receive. Video's parameters must match the offer.
	}
	if c, ok := l.auxiliary(events); ok {
		c.Parameters = "0-15"
		l.ours = append(l.ours, c)
	}
	if c, ok := l.auxiliary(redundancy); ok {
		l.ours = append([]codec.Codec{c}, l.ours...)
	}
	return l
}

// chooseLanguage returns the single language tag for an answer (RFC 8373 §5.1). If no language is shared, it returns
// the caller's first.
func chooseLanguage(ours, theirs []string) []string {
	if len(ours) == 0 || len(theirs) == 0 {
		return nil
	}
	primary := func(tag string) string {
		language, _, _ := strings.Cut(strings.ToLower(tag), "-")
		return language
	}
	at := slices.IndexFunc(ours, func(tag string) bool {
		return slices.ContainsFunc(theirs, func(other string) bool { return primary(other) == primary(tag) })
	})
	return []string{ours[max(at, 0)]}
}

// describe returns the local SDP. It raises the version only when something has changed (RFC 3264 §8).
func (g *Leg) describe() []byte {
	var lines []*sdp.MediaDescription
	for _, l := range g.lines {
		lines = append(lines, l.describe())
	}
	if !bytes.Equal(writeSDP(g.origin, g.options.Local, g.id, g.version, lines), g.described) {
		g.version++
		g.described = writeSDP(g.origin, g.options.Local, g.id, g.version, lines)
	}
	return g.described
}
