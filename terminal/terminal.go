package terminal

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/link"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
	"github.com/emsvc/emsvc/internal/sys/ether"
	"github.com/emsvc/emsvc/internal/util/nowait"
	"github.com/emsvc/emsvc/internal/voip/codec"
	"github.com/emsvc/emsvc/internal/wifi/nl80211"
)

const (
	// PacketSamples is how many samples [Terminal.Speak] takes at a time: 20 ms.
	PacketSamples = codec.PacketSamples

	// The timers run every busyTick while an answer is awaited, every talkTick in a call, and otherwise every idleTick.
	busyTick, talkTick, idleTick = 10 * time.Millisecond, 100 * time.Millisecond, 250 * time.Millisecond
	// shutdownGrace is how long Close waits for a hang-up to be acknowledged.
	shutdownGrace = 2 * time.Second
	// A program that is this far behind in reading loses the newest events and audio.
	eventBacklog, audioBacklog = 4096, 256
)

var (
	// ErrBusy means that a call or a callback is going on already.
	ErrBusy = errors.New("the terminal is in a call")
	// ErrClosed means that [Terminal.Close] has been called.
	ErrClosed = errors.New("the terminal is closed")
)

// Config configures a [Terminal].
type Config struct {
	// Interfaces are tried together. If there are none, all Ethernet interfaces are tried.
	Interfaces []string
	// StateDir is where connections are saved, so that another process can take their
	// callbacks. Without it they last as long as the Terminal.
	StateDir string
	// SiteKey, if set, is the public key of the only site that is called.
	SiteKey *[32]byte
	// Ethertype is [chain.Ethertype] if zero.
	Ethertype uint16
	// Codecs are preferred to G.711, best first.
	Codecs []Codec
	// Video, if set, offers H.264 of this profile-level-id, such as "42e01f".
	Video string
	// GPSD, if set, is the host and port of a gpsd. Once it has a fix, that replaces [Request.Position].
	GPSD string
	// Languages are those that public alerts are wanted in, best first.
	Languages []string
	// Log may be nil, for no logging.
	Log *slog.Logger
}

// lifecycle is how far a terminal is from having stopped.
type lifecycle int

const (
	running lifecycle = iota
	closing           // Close waits for the hang-up to be acknowledged, and no call may start
	stopped           // the protocol no longer runs, and the events channel is closed
)

// Terminal is one device's phone. It is safe for concurrent use.
type Terminal struct {
	config  Config
	isProxy bool
	// A terminal has either its own socket and links, or a gateway's sendFrame.
	socket    *ether.Socket
	links     *links
	sendFrame func(ifindex int, f Frame) error
	store     *store

	events         chan Event
	alertChanges   chan alertChange
	audio          chan []int16
	packets, video chan []byte

	observeNow nowait.Signal // wakes the link observer
	observed   nowait.Signal // wakes the airtime requester, after the link observer has published
	due        *time.Timer   // fires when the phone must be advanced

	done         chan struct{} // closed when the terminal has stopped
	stopWatchers context.CancelFunc
	goroutines   sync.WaitGroup
	closeOnce    sync.Once

	videoMu      sync.Mutex
	videoEncoder *codec.VideoEncoder // made for the first picture

	mu    sync.Mutex
	state lifecycle
	phone phone
}

// Open starts a terminal, which at once listens for the callbacks of earlier calls. It places no call.
func Open(config Config) (*Terminal, error) { return open(config, false) }

func open(config Config, isProxy bool) (*Terminal, error) {
	config.Log = cmp.Or(config.Log, slog.New(slog.DiscardHandler))
	codecs, err := config.codecs()
	if err != nil {
		return nil, err
	}
	socket, err := ether.Listen(cmp.Or(config.Ethertype, chain.Ethertype))
	if err != nil {
		return nil, err
	}
	// The filter drops the solicitations of other terminals on the LAN. Without it they only cost time.
	_ = socket.IgnoreLink(link.Solicit{}.Encode()[0])
	links, err := openLinks(config.Interfaces)
	if err != nil {
		return nil, errors.Join(err, socket.Close())
	}
	ctx, stopWatchers := context.WithCancel(context.Background())
	t := &Terminal{
		config: config, isProxy: isProxy, socket: socket, links: links, store: openStore(config.StateDir, config.Log),
		events: make(chan Event, eventBacklog), alertChanges: make(chan alertChange, eventBacklog),
		audio: make(chan []int16, audioBacklog), packets: make(chan []byte, audioBacklog), video: make(chan []byte, audioBacklog),
		observeNow: nowait.NewSignal(), observed: nowait.NewSignal(), due: time.NewTimer(0),
		done: make(chan struct{}), stopWatchers: stopWatchers,
		phone: newPhone((*sitekey.Key)(config.SiteKey), codecs),
	}
	t.phone.alerts.listener.Restore(time.Now(), t.store.readManifests())
	t.relink()
	t.spawn(func() { t.watchLinks(ctx) })
	t.spawn(func() { t.observeLinks(ctx) })
	t.spawn(func() { t.superviseAirtimeRequests(ctx, nl80211.OpenContext) })
	if config.GPSD != "" {
		t.spawn(func() { t.followGPSD(ctx) })
	}
	t.resumeSaved()
	t.spawn(t.receiveLoop)
	t.spawn(t.timerLoop)
	t.spawn(func() { t.storeLoop(time.Tick(idleTick)) })
	t.spawn(t.announceAlerts)
	return t, nil
}

// Events reports how calls and callbacks go. [Terminal.Close] closes the channel. The events that
// it holds by then, such as the [Ended] of a call that Close has hung up, can still be read.
func (t *Terminal) Events() <-chan Event { return t.events }

// Call starts a call, and keeps looking for a network until [Terminal.Hangup].
//
// Any dial string that is not a test places a real emergency call, even one that is no emergency number
// and names no service. Dial "test" to try a program out.
//
// Call returns [ErrBusy] during another call, and [ErrClosed] after [Terminal.Close].
// It also refuses an address such as a SIP URI, and a likely misspelling of "test", such as "tset".
func (t *Terminal) Call(request Request) error {
	message, err := request.message()
	if err != nil {
		return err
	}
	err = ErrClosed
	t.act(func(now time.Time) {
		if t.state == running {
			err = t.phone.dial(now, message)
		}
	})
	return err
}

// Answer takes a callback that is ringing, if there is one.
func (t *Terminal) Answer() { t.act(t.phone.answer) }

// Hangup ends the call or refuses the callback, if there is one.
func (t *Terminal) Hangup() { t.act(t.phone.hangup) }

// CallbackUntil is when the last callback window closes. It is zero if none is open.
func (t *Terminal) CallbackUntil() (until time.Time) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, l := range t.phone.lines {
		if l.expires.After(until) && l.window != testWindow {
			until = l.expires
		}
	}
	return until
}

// Close hangs up, saves the connections, stops the terminal and closes the channel of [Terminal.Events].
// It waits up to 2 s for the network to acknowledge the hang-up. A second Close waits for the first, and returns nil.
//
// After Close, [Terminal.Call] and [Terminal.Services] return [ErrClosed].
// The other methods behave as they do when there is no call.
func (t *Terminal) Close() (err error) {
	t.closeOnce.Do(func() { err = t.shutDown() })
	return err
}

func (t *Terminal) shutDown() (err error) {
	t.act(func(now time.Time) {
		t.state = closing
		t.phone.hangup(now)
	})
	deadline := time.Now().Add(shutdownGrace)
	for t.awaitsAcknowledgement() && time.Now().Before(deadline) {
		time.Sleep(busyTick)
	}
	t.stop()
	if t.links != nil {
		t.stopWatchers()
		err = t.socket.Close()
		defer t.links.query.Close()
	}
	t.goroutines.Wait()
	return errors.Join(err, t.store.close())
}

// awaitsAcknowledgement reports whether a PONA that has answered before has yet to acknowledge a message.
func (t *Terminal) awaitsAcknowledgement() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	unacknowledged := func(l *line) bool { return l.conn.Pending() && !l.conn.Heard().IsZero() }
	return t.state != stopped && slices.ContainsFunc(t.phone.lines, unacknowledged)
}

// stop ends the protocol for good. It may be called more than once.
func (t *Terminal) stop() {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.state != stopped {
		t.state = stopped
		t.due.Stop()
		close(t.done)
		close(t.events)
	}
}
