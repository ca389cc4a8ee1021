// Package terminal makes emergency calls from a device that has a link and
// nothing else, and takes the PSAP's callbacks. It needs CAP_NET_RAW.
//
// A program opens a [Terminal], calls [Terminal.Call], and follows
// [Terminal.Events]. Audio is 16-bit mono at 8000 samples a second.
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
)

const (
	// PacketSamples is how many samples [Terminal.Speak] takes at a time: 20 ms.
	PacketSamples = codec.PacketSamples

	busyTick, talkTick, idleTick = 10 * time.Millisecond, 100 * time.Millisecond, 250 * time.Millisecond
	// farewell is how long Close waits for a hang-up to be acknowledged.
	farewell = 2 * time.Second
	// A program that is this far behind in reading loses the newest events and audio.
	eventBacklog, audioBacklog = 4096, 256
)

// Config configures a [Terminal].
type Config struct {
	// Interfaces are tried together. With none, all Ethernet interfaces are.
	Interfaces []string
	// StateDir keeps connections, so that another process can take their
	// callbacks. Without it they last as long as the Terminal.
	StateDir string
	// SiteKey, if set, is the only site that is called.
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
	Log       *slog.Logger
}

// Terminal is one device's phone. It is safe for concurrent use.
type Terminal struct {
	config         Config
	socket         *ether.Socket // a proxy may have neither this nor links
	links          *links
	through        func(ifindex int, f ether.Frame) error // in their place
	store          *store
	events         chan Event
	alertChanges   chan alertChange
	audio          chan []int16
	packets, video chan []byte
	resurvey       chan struct{}
	surveyed       chan struct{}
	due            *time.Timer
	stopLooking    context.CancelFunc
	done           chan struct{}
	tasks          sync.WaitGroup

	filming sync.Mutex
	camera  *codec.VideoEncoder

	mu    sync.Mutex
	phone phone
}

// Open starts a terminal, which at once listens for the callbacks of earlier calls.
func Open(config Config) (*Terminal, error) {
	config.Log = cmp.Or(config.Log, slog.New(slog.DiscardHandler))
	codecs, err := config.codecs()
	if err != nil {
		return nil, err
	}
	socket, err := ether.Listen(cmp.Or(config.Ethertype, chain.Ethertype))
	if err != nil {
		return nil, err
	}
	// Every call on the LAN solicits. Without the filter that only costs time.
	_ = socket.IgnoreLink(link.Solicit{}.Encode()[0])
	links, err := openLinks(config.Interfaces)
	if err != nil {
		return nil, errors.Join(err, socket.Close())
	}
	t := &Terminal{
		config: config, socket: socket, links: links, store: openStore(config.StateDir, config.Log),
		events: make(chan Event, eventBacklog), audio: make(chan []int16, audioBacklog),
		packets: make(chan []byte, audioBacklog), video: make(chan []byte, audioBacklog), camera: codec.NewVideoEncoder(),
		due: time.NewTimer(0), resurvey: make(chan struct{}, 1), surveyed: make(chan struct{}, 1), done: make(chan struct{}),
		alertChanges: make(chan alertChange, eventBacklog),
	}
	t.phone = phone{pinned: (*sitekey.Key)(config.SiteKey), codecs: codecs}
	t.phone.listener().Restore(time.Now(), t.store.readManifests())
	t.relink()
	var ctx context.Context
	ctx, t.stopLooking = context.WithCancel(context.Background())
	t.tasks.Go(func() { t.watchLinks(ctx) })
	t.tasks.Go(func() { t.survey(ctx) })
	t.tasks.Go(func() { t.claimAirtime(ctx) })
	if config.GPSD != "" {
		t.tasks.Go(func() { t.followGPSD(ctx) })
	}
	t.resume()
	t.tasks.Go(t.receive)
	t.tasks.Go(t.tick)
	t.tasks.Go(func() { t.keepStore(time.Tick(idleTick)) })
	t.tasks.Go(t.announceAlerts)
	return t, nil
}

// Events tells how calls and callbacks go.
func (t *Terminal) Events() <-chan Event { return t.events }

// Call starts a call, and keeps looking for a network until [Terminal.Hangup].
func (t *Terminal) Call(request Request) error {
	message, err := request.message()
	if err == nil {
		t.act(func(now time.Time) { err = t.phone.dial(now, message) })
	}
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

// Close hangs up, saves the connections and stops the terminal. It must be called once.
func (t *Terminal) Close() error {
	t.Hangup()
	poll := time.NewTicker(busyTick)
	for deadline := time.Now().Add(farewell); t.unsettled() && time.Now().Before(deadline); {
		<-poll.C
	}
	if close(t.done); t.links == nil {
		t.tasks.Wait()
		return t.store.close()
	}
	t.stopLooking()
	err := t.socket.Close()
	t.tasks.Wait()
	t.links.query.Close()
	return errors.Join(err, t.store.close())
}

func (t *Terminal) unsettled() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.ContainsFunc(t.phone.lines, func(l *line) bool { return l.conn.Pending() && !l.conn.Heard().IsZero() })
}

// act runs f on the phone, and carries out what comes of it.
func (t *Terminal) act(f func(now time.Time)) {
	t.mu.Lock()
	defer t.mu.Unlock()
	now := time.Now()
	took, called := t.phone.inUse()
	f(now)
	output := t.phone.advance(now)
	if takes, calls := t.phone.inUse(); calls && t.links != nil && (!called || takes != took) {
		nowait.Wake(t.resurvey)
		nowait.Wake(t.links.changed)
	}
	for _, frame := range output.frames {
		t.send(frame)
	}
	for _, event := range output.events {
		nowait.Send(t.events, event)
	}
	for _, change := range output.alerts {
		nowait.Send(t.alertChanges, change)
	}
	for _, samples := range output.audio {
		nowait.Send(t.audio, samples)
	}
	for _, packet := range output.packets {
		nowait.Send(t.packets, packet)
	}
	for _, units := range output.video {
		nowait.Send(t.video, units)
	}
	for _, s := range output.saves {
		t.store.queue(s)
	}
	t.store.queueManifests(output.manifests)
	t.due.Reset(t.phone.pace(now))
}

func (t *Terminal) send(f outgoing) {
	if t.through != nil {
		_ = t.through(f.ifindex, f.Frame) // as below
		return
	}
	if f.Kind == chain.Link && link.CarriesAlerts(f.Payload) {
		t.socket.SetPriority(ether.Background)
		defer t.socket.SetPriority(ether.Voice)
	}
	_ = t.socket.Send(f.ifindex, f.Frame) // a link that is down just stays silent
}

func (t *Terminal) tick() {
	for {
		select {
		case <-t.done:
			return
		case <-t.due.C:
			t.act(func(time.Time) {})
		}
	}
}

func (t *Terminal) receive() {
	for {
		ifindex, f, err := t.socket.Receive()
		select {
		case <-t.done:
			return
		default:
		}
		if err == nil {
			t.act(func(now time.Time) { t.phone.receive(now, ifindex, f) })
		}
	}
}

// keepStore writes connections out of the way of calls, and takes up those that another process has let go of.
func (t *Terminal) keepStore(scan <-chan time.Time) {
	for {
		select {
		case <-t.done:
			return
		case <-t.store.changed:
			t.store.flush()
		case <-scan:
			t.resume()
		}
	}
}

func (t *Terminal) resume() {
	for _, s := range t.store.claimFree() {
		t.act(func(time.Time) { t.phone.resume(s) })
	}
}

// ErrBusy means that a call or a callback is going on already.
var ErrBusy = errors.New("the terminal is in a call")
