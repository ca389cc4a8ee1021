// Package rtpbridge carries a call's media between a terminal and a PSAP: SDP, RTP, RTCP and SRTP on the PSAP's side.
package rtpbridge

import (
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/emsvc/emsvc/internal/sys/dscp"
	"github.com/emsvc/emsvc/internal/sys/poll"
	"github.com/emsvc/emsvc/internal/voip/codec"
	"github.com/emsvc/emsvc/internal/voip/rtt"
)

// Terminal is the caller's side of a bridge. It is never called with the bridge locked.
type Terminal interface {
	// Media must not keep the packet.
	Media(stream uint8, packet []byte)
	Text(text string)
	Key(digit byte)
	// Changed says that [Bridge.State] may have.
	Changed()
	// WantKeyFrame says that the PSAP has lost the picture.
	WantKeyFrame()
	// Stray tells of a packet that was not heard: malformed, or from a third party.
	Stray()
}

// Config describes one call.
type Config struct {
	Listen    netip.Addr // may be unspecified
	DSCP      dscp.Code
	Codecs    []codec.Codec // the terminal's, best first
	Languages []string      // fit for SDP
	Terminal  Terminal
	// Loop reads the ports. The Terminal must then never wait, except in Changed. Without one the bridge runs its own.
	Loop *poll.Loop
}

// Bridge is one call's media. It is safe for concurrent use.
type Bridge struct {
	config Config
	loop   *poll.Loop

	mu       sync.Mutex
	heard    time.Time
	up, down lossMeter
	keypad   keypad
	routes   [codec.Streams]route

	codecs []codec.Codec
	ports  [codec.Streams]*port
	active *Leg
	closed bool
	timer  *time.Timer
	text   rtt.Sender
}

// New opens the audio port. The others are opened when a leg needs them.
func New(config Config) (_ *Bridge, err error) {
	b := &Bridge{config: config, loop: config.Loop}
	if b.loop == nil {
		if b.loop, err = poll.NewLoop(); err != nil {
			return nil, err
		}
		go b.loop.Run()
	}
	b.SetCodecs(config.Codecs)
	b.mu.Lock()
	defer b.mu.Unlock()
	if _, err := b.port(codec.AudioStream); err != nil {
		b.leaveLoop()
		return nil, err
	}
	b.timer = time.AfterFunc(time.Hour, b.tick)
	return b, nil
}

// SetCodecs changes what the terminal takes, for the offers and answers to come.
func (b *Bridge) SetCodecs(codecs []codec.Codec) {
	codecs = slices.DeleteFunc(slices.Clone(codecs), func(c codec.Codec) bool {
		return c.Stream == codec.TextStream && !c.Is(codec.T140) || isAuxiliary(c)
	})
	if _, ok := codec.Find(codecs, isG711); !ok { // a call with doubtful audio is better than no call
		codecs = append(codecs, codec.MuLaw.Codec())
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.codecs = codecs
	b.reroute()
}

// Close sends the last text, says goodbye, and frees the ports.
func (b *Bridge) Close() {
	b.mu.Lock()
	defer b.mu.Unlock()
	if l := b.line(codec.TextStream); l != nil && l.remote.receives() {
		if _, busy := b.text.Due(); busy {
			b.sendText(time.Now(), l)
		}
	}
	for stream, p := range b.ports {
		if l := b.line(uint8(stream)); l != nil {
			l.sendReport(time.Now(), true)
		}
		p.close()
	}
	b.closed, b.active = true, nil
	b.reroute()
	b.timer.Stop()
	b.leaveLoop()
}

func (b *Bridge) leaveLoop() {
	if b.config.Loop == nil {
		go b.loop.Close() // which may wait for a reader, who may be waiting for us
	}
}

// State is what has been agreed with the PSAP, in the terminal's terms.
type State struct {
	Codecs []codec.Codec // one for each stream
	Held   bool
}

// State is empty until a leg is in use.
func (b *Bridge) State() (s State) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for stream := range uint8(codec.Streams) {
		if l := b.line(stream); l != nil {
			c, _ := b.counterpart(l.agreed[0])
			if c.Same(l.agreed[0]) && len(codec.Codecs(codec.Describe(l.agreed[0]))) > 0 {
				c.Parameters = l.agreed[0].Parameters // how the PSAP wants it sent
			}
			s.Codecs, s.Held = append(s.Codecs, c), s.Held || stream == codec.AudioStream && !l.remote.receives()
		}
	}
	return s
}

// Heard is when the PSAP's media last came.
func (b *Bridge) Heard() time.Time {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.heard
}

// line returns the one in use for a stream, or nil. Like all that is unexported, it needs the lock.
func (b *Bridge) line(stream uint8) *line { return b.routes[stream].line }

// counterpart returns the terminal's codec that a PSAP's can be passed on as, or converted to.
func (b *Bridge) counterpart(theirs codec.Codec) (codec.Codec, bool) {
	if c, ok := codec.Find(b.codecs, theirs.Same); ok || !isG711(theirs) {
		return c, ok
	}
	return codec.Find(b.codecs, isG711)
}

func isG711(c codec.Codec) bool {
	_, is := c.Law()
	return is
}

// tick sends the text and the reports that are due.
func (b *Bridge) tick() {
	b.mu.Lock()
	now, text := time.Now(), ""
	if l := b.line(codec.TextStream); l != nil {
		text = l.text.Expire(now)
	}
	b.schedule(now)
	b.mu.Unlock()
	if text != "" {
		b.config.Terminal.Text(text)
	}
}

func (b *Bridge) schedule(now time.Time) {
	next := now.Add(time.Hour)
	sooner := func(at time.Time, wanted bool) {
		if wanted && at.Before(next) {
			next = at
		}
	}
	for stream := range uint8(codec.Streams) {
		l := b.line(stream)
		if l == nil {
			continue
		}
		if !now.Before(l.reportDue) {
			l.sendReport(now, false)
		}
		if sooner(l.reportDue, true); stream != codec.TextStream {
			continue
		}
		if sooner(l.text.Due()); l.remote.receives() {
			if due, busy := b.text.Due(); busy && !now.Before(due) {
				b.sendText(now, l)
			}
			sooner(b.text.Due())
		}
	}
	if !b.closed {
		b.timer.Reset(next.Sub(now))
	}
}
