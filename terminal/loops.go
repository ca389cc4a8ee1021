package terminal

import (
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/link"
	"github.com/emsvc/emsvc/internal/sys/ether"
	"github.com/emsvc/emsvc/internal/util/nowait"
)

// spawn runs f in a goroutine that Close waits for.
func (t *Terminal) spawn(f func()) {
	t.goroutines.Go(func() {
		defer t.containProxyPanic()
		f()
	})
}

// locked runs f, which may read the phone but not change it.
func (t *Terminal) locked(f func()) {
	t.mu.Lock()
	defer t.mu.Unlock()
	f()
}

// act runs f, which may change the phone. It then advances the phone, and sends the frames, events and media that result.
// Once the terminal has stopped, act does nothing.
func (t *Terminal) act(f func(now time.Time)) {
	defer t.containProxyPanic()
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.state == stopped {
		return
	}
	now := time.Now()
	oldIfindex, wasInCall := t.phone.inUse()
	f(now)
	out := t.phone.advance(now)
	ifindex, inCall := t.phone.inUse()
	if inCall && t.links != nil && (!wasInCall || ifindex != oldIfindex) {
		t.observeNow.Raise()
		t.links.changed.Raise()
	}
	t.deliver(&out)
	t.due.Reset(t.phone.nextAdvance(now))
}

func (t *Terminal) deliver(out *output) {
	for _, frame := range out.frames {
		t.send(frame)
	}
	for _, event := range out.events {
		nowait.Send(t.events, event)
	}
	for _, change := range out.alerts {
		nowait.Send(t.alertChanges, change)
	}
	for _, samples := range out.audio {
		nowait.Send(t.audio, samples)
	}
	for _, packet := range out.packets {
		nowait.Send(t.packets, packet)
	}
	for _, units := range out.video {
		nowait.Send(t.video, units)
	}
	for _, connection := range out.saves {
		t.store.queue(connection)
	}
	t.store.queueManifests(out.manifests)
}

// send ignores errors, because the protocol treats a link that is down like one that stays silent.
func (t *Terminal) send(f outgoing) {
	if t.sendFrame != nil {
		_ = t.sendFrame(f.ifindex, f.Frame)
		return
	}
	if f.Kind == chain.Link && link.CarriesAlerts(f.Payload) {
		t.socket.SetPriority(ether.Background)
		defer t.socket.SetPriority(ether.Voice)
	}
	_ = t.socket.Send(f.ifindex, f.Frame)
}

func (t *Terminal) timerLoop() {
	for {
		select {
		case <-t.done:
			return
		case <-t.due.C:
			t.act(func(time.Time) {})
		}
	}
}

func (t *Terminal) receiveLoop() {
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

// storeLoop writes connections to disk, so that no call waits for that.
// At each scan it takes over the connections that another process has released.
func (t *Terminal) storeLoop(scan <-chan time.Time) {
	for {
		select {
		case <-t.done:
			return
		case <-t.store.changed:
			t.store.flush()
		case <-scan:
			t.resumeSaved()
		}
	}
}

func (t *Terminal) resumeSaved() {
	for _, connection := range t.store.claimFree() {
		t.act(func(time.Time) { t.phone.resume(connection) })
	}
}
