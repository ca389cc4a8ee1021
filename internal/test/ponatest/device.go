package ponatest

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
	"github.com/emsvc/emsvc/internal/util/nowait"
)

// tick is how often a device, or the PSAP, sends speech and repeats what has not been acknowledged.
const tick = 100 * time.Millisecond

// device is the lower end of one connection: a terminal, or a relay's daemon.
type device struct {
	site  *Site
	mac   chain.MAC
	id    chain.ConnectionID
	down  chan chain.Frame
	paged chan struct{}
	close context.CancelFunc

	// The site's lock guards these. The relay is nil while the device is unplugged.
	relay *Relay
	port  uint16

	mu       sync.Mutex
	conn     *connection.Conn
	messages []connection.Message // received, and not yet taken by the scenario
}

// behaviour is how a kind of device reacts. Its methods run under the device's lock.
type behaviour interface {
	received(connection.Received)
	ticked()
}

// attachment is a device's path to a PONA. Its PONA is nil if there is no path.
type attachment struct {
	relay *Relay
	port  uint16
	pona  *PONA
}

func (d *device) start(s *Site, mac chain.MAC, b behaviour) {
	keys, err := connection.NewKeys(s.secret.Sealing(sitekey.FirstKeyNumber))
	s.Check(err)
	ctx, cancel := context.WithCancel(context.Background())
	d.site, d.mac, d.id, d.conn, d.close = s, mac, keys.ID(), connection.Dial(keys), cancel
	d.down, d.paged = make(chan chain.Frame, queueLength), make(chan struct{}, 1)
	s.mu.Lock()
	s.devices = append(s.devices, d)
	s.mu.Unlock()
	go d.run(ctx, b)
}

func (d *device) run(ctx context.Context, b behaviour) {
	for ticks := time.Tick(tick); ; {
		select {
		case <-ctx.Done():
			return
		case <-ticks:
			d.do(b.ticked)
		case <-d.paged:
			d.do(func() { d.conn.Ping() })
		case f := <-d.down:
			d.do(func() {
				received, _ := d.conn.Receive(time.Now(), f) // A frame that is refused changes nothing.
				if received.Message != nil {
					d.messages = append(d.messages, *received.Message)
				}
				b.received(received)
			})
		}
	}
}

// do runs f under the device's lock, and then sends the frames that are due.
func (d *device) do(f func()) {
	d.mu.Lock()
	defer d.mu.Unlock()
	f()
	for _, frame := range d.conn.Flush(time.Now()) {
		at := d.attachment()
		if at.pona == nil {
			continue
		}
		if run := at.pona.process.Load(); run != nil && !run.dead.Load() {
			frame.Chain = d.chainFrom(at)
			nowait.Send(run.node.up, frame)
		}
	}
}

func (d *device) attachment() attachment {
	d.site.mu.Lock()
	defer d.site.mu.Unlock()
	if d.relay == nil {
		return attachment{}
	}
	return attachment{d.relay, d.port, d.relay.uplink}
}

// chainFrom returns the hops that the relay and the PONA push onto the device's frames.
func (d *device) chainFrom(at attachment) chain.Chain {
	const number = sitekey.FirstKeyNumber
	first := chain.Hop{Node: at.relay.Node, Port: at.port, Medium: chain.MediumEthernet, KeyNumber: number, Source: d.mac, Edge: true}
	if at.port != chain.DaemonPort {
		first.Digest = uint32(at.port)
	}
	last := chain.Hop{Node: at.pona.Node, Port: ponaPort, Medium: chain.MediumEthernet, KeyNumber: number, Source: at.relay.Node}
	return chain.Chain(nil).Push(first, at.relay.key, d.id).Push(last, d.site.secret.HopKey(at.pona.Node, number), d.id)
}

// attach plugs the device into a relay's port, or unplugs it if the relay is nil.
func (d *device) attach(r *Relay, port uint16) {
	d.site.mu.Lock()
	d.relay, d.port = r, port
	d.site.mu.Unlock()
	if r != nil {
		d.do(func() { d.conn.HandTo(connection.Handover{Node: r.Node, Port: port}) })
	}
}

// Send sends a message to the PONA.
func (d *device) Send(m connection.Message) { d.do(func() { d.conn.Send(m) }) }

// Await waits for a message of a type from the PONA. It discards the messages that came before that one.
func (d *device) Await(kind connection.Type) connection.Message {
	d.site.T.Helper()
	return d.await(func(m connection.Message) bool { return m.Type == kind })
}

// AwaitState waits for a status message with a state.
func (d *device) AwaitState(state connection.State) connection.Message {
	d.site.T.Helper()
	return d.await(func(m connection.Message) bool { return m.Type == connection.Status && m.State == state })
}

func (d *device) await(wanted func(connection.Message) bool) (found connection.Message) {
	d.site.T.Helper()
	d.site.Await(d.mac.String()+" gets the message", func() bool {
		d.mu.Lock()
		defer d.mu.Unlock()
		at := slices.IndexFunc(d.messages, wanted)
		if at >= 0 {
			found, d.messages = d.messages[at], d.messages[at+1:]
		}
		return at >= 0
	})
	return found
}

// Has reports whether a message of a type has come, and has not been awaited.
func (d *device) Has(kind connection.Type) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return slices.ContainsFunc(d.messages, func(m connection.Message) bool { return m.Type == kind })
}
