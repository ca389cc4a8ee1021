// Package rtpbridge carries a call's media between a terminal and a public safety answering point (PSAP).
// It implements SDP offer/answer, RTP, RTCP and SRTP on the PSAP's side, and converts between the G.711 laws.
//
// # Concurrency
//
// One mutex, Bridge.mu, guards a bridge with its legs and lines. Exported methods take it. Unexported methods
// expect it to be held, unless they take it themselves. The [Terminal] is never called with it held.
//
// Packets from the PSAP are read on a [poll.Loop], and reports and text are sent from a timer.
// A panic in either is reported, and costs one packet or one tick.
package rtpbridge

import (
	"cmp"
	"fmt"
	"log/slog"
	"net/netip"
	"runtime/debug"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/emsvc/emsvc/internal/sys/dscp"
	"github.com/emsvc/emsvc/internal/sys/poll"
	"github.com/emsvc/emsvc/internal/voip/codec"
	"github.com/emsvc/emsvc/internal/voip/rtt"
)

// Terminal is the caller's side of a bridge.
type Terminal interface {
	// Media delivers an RTP packet. It must not keep the slice.
	Media(stream uint8, packet []byte)
	Text(text string)
	Key(digit byte)
	// Changed says that [Bridge.State] may have changed.
	Changed()
	// WantKeyFrame says that the PSAP has asked for a video key frame.
	WantKeyFrame()
	// Stray reports a packet that was dropped because it was malformed, or came from a third party.
	Stray()
}

// Config describes one call.
type Config struct {
	Listen    netip.Addr // may be unspecified
	DSCP      dscp.Code
	Codecs    []codec.Codec // the terminal's, best first
	Languages []string      // tags that are safe in SDP
	Terminal  Terminal
	// Loop reads the sockets. If it is nil, the bridge runs its own loop.
	// On a shared loop, no method of the Terminal except Changed may block.
	Loop *poll.Loop
	// Crashed receives the report of a panic. If it is nil, Log does.
	Crashed func(where, cause, stack string)
	// Log may be nil, which means the default logger.
	Log *slog.Logger
}

// Bridge is one call's media. It is safe for concurrent use.
type Bridge struct {
	config        Config
	loop          *poll.Loop
	panicReported atomic.Bool

	mu           sync.Mutex
	lastReceived time.Time
	up, down     lossMeter
	keypad       keypad
	routes       [codec.Streams]route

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
		b.loop, err = poll.NewLoop()
		if err != nil {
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

// SetCodecs changes the terminal's codecs for future offers and answers.
func (b *Bridge) SetCodecs(codecs []codec.Codec) {
	codecs = slices.DeleteFunc(slices.Clone(codecs), func(c codec.Codec) bool {
		return c.Stream == codec.TextStream && !c.Is(codec.T140) || isAuxiliary(c)
	})
	if _, ok := codec.Find(codecs, isG711); !ok { // Assume G.711: a call whose audio may not work is better than no call.
		codecs = append(codecs, codec.MuLaw.Codec())
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.codecs = codecs
	b.reroute()
}

// Close sends any pending text and an RTCP BYE, and closes the sockets.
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
		go b.loop.Close() // Closing may wait for a reader, which may be waiting for the bridge's lock.
	}
}

// State is what has been negotiated with the PSAP, in terms of the terminal's codecs.
type State struct {
	Codecs []codec.Codec // one for each stream
	Held   bool
}

// State returns the negotiated media. It is empty until a leg is in use.
func (b *Bridge) State() (s State) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for stream := range uint8(codec.Streams) {
		if l := b.line(stream); l != nil {
			c, _ := b.counterpart(l.agreed[0])
			if c.Same(l.agreed[0]) && len(codec.Codecs(codec.Describe(l.agreed[0]))) > 0 {
				c.Parameters = l.agreed[0].Parameters // These say how the PSAP wants to receive.
			}
			s.Codecs = append(s.Codecs, c)
			if stream == codec.AudioStream {
				s.Held = !l.remote.receives()
			}
		}
	}
	return s
}

// Heard returns when media last arrived from the PSAP.
func (b *Bridge) Heard() time.Time {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.lastReceived
}

// line returns the active leg's line for a stream, or nil.
func (b *Bridge) line(stream uint8) *line { return b.routes[stream].line }

// counterpart returns the terminal's codec that a PSAP's codec can be forwarded as, or converted to.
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

// confinePanic is deferred on the poll loop and in the timer, so that a panic in one call cannot end the others.
// It reports only a bridge's first panic, because the next packet may cause the same one.
func (b *Bridge) confinePanic() {
	cause := recover()
	if cause == nil || b.panicReported.Swap(true) {
		return
	}
	stack := string(debug.Stack())
	if b.config.Crashed != nil {
		b.config.Crashed("the RTP bridge", fmt.Sprint(cause), stack)
		return
	}
	cmp.Or(b.config.Log, slog.Default()).Error("a task has crashed", "task", "RTP bridge", "panic", cause, "stack", stack)
}

// tick sends the text and the reports that are due, and delivers received text that has waited long enough for a gap.
func (b *Bridge) tick() {
	defer b.confinePanic()
	if text := b.runDue(); text != "" {
		b.config.Terminal.Text(text)
	}
}

func (b *Bridge) runDue() (received string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.closed {
		return ""
	}
	b.timer.Reset(reportInterval) // schedule replaces this. It keeps the timer running after a panic.
	now := time.Now()
	if l := b.line(codec.TextStream); l != nil {
		received = l.text.Expire(now)
	}
	b.schedule(now)
	return received
}

// schedule sends the text and the reports that are due, and sets the timer for the next.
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
		sooner(l.reportDue, true)
		if stream != codec.TextStream {
			continue
		}
		sooner(l.text.Due())
		if l.remote.receives() {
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
