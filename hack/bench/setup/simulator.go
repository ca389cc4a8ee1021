package setup

import (
	"context"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/internal/node"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
	"github.com/emsvc/emsvc/internal/sys/ether"
	"github.com/emsvc/emsvc/internal/sys/netns"
	"github.com/emsvc/emsvc/location"
)

// relaysPerSwitch is the number of access points below each switch. An access point has an uplink and two radios. A
// switch has an uplink, and a port for each access point.
const relaysPerSwitch = 48

// relaySimulator simulates many relays: access points below switches, all below the site's one real relay. Each has its
// own keys and its own connection to the PONA, as a real relay does.
//
// The PONA verifies a chain only if it comes from an authenticated neighbour. The simulator therefore pushes the real
// relay's hop too, and sends from that relay's uplink. Down frames cross the real relay as usual.
type relaySimulator struct {
	uplink   *netns.Wire
	outgoing ether.Frame
	secret   *sitekey.Secret
	interval time.Duration

	mu         sync.Mutex
	relays     map[chain.ConnectionID]*relay
	registered int
	traffic    traffic
}

// traffic counts what has crossed the PONA's port.
type traffic struct{ frames, bytes int }

func (t *traffic) add(size int) {
	t.frames++
	t.bytes += size
}

// relay is one simulated relay.
type relay struct {
	conn       *connection.Conn
	hops       []chain.Hop // The relay's own hop is first.
	chain      chain.Chain
	ports      []connection.Port
	nextPing   time.Time
	registered bool
}

func newRelaySimulator(c *loadedSite, interval time.Duration) *relaySimulator {
	secret, err := sitekey.OpenSecret(filepath.Join(c.state, "site.key"))
	lab.Must(err)
	status := c.Relay.Status()
	f := &relaySimulator{secret: secret, interval: interval, relays: map[chain.ConnectionID]*relay{}}
	f.outgoing.Source, f.outgoing.Destination = portNamed(status, status.Uplink.Port).Address, status.Uplink.NextHop
	f.uplink, err = c.Relay.Host.Wire(status.Uplink.Port)
	lab.Must(err)
	below, err := c.Callers.Wire("eth1")
	lab.Must(err)
	var tasks sync.WaitGroup
	ctx, stop := context.WithCancel(context.Background())
	tasks.Go(func() { f.receive(below) })
	tasks.Go(func() { f.runTimers(ctx) })
	c.Defer(func() {
		stop()
		_ = below.Close() // Neither socket has anything to flush.
		tasks.Wait()
		_ = f.uplink.Close()
	})
	return f
}

func portNamed(status node.Status, name string) node.PortStatus {
	return status.Ports[slices.IndexFunc(status.Ports, func(p node.PortStatus) bool { return p.Name == name })]
}

// plan creates the relays that are connected to a port of the real relay, and does their key exchange.
func (f *relaySimulator) plan(top chain.Hop, count int) (relays []*relay) {
	address := func(relay int, port uint16) chain.MAC {
		return chain.MAC{2, 0x5E, byte(port), byte(relay >> 16), byte(relay >> 8), byte(relay)}
	}
	const uplink = 1
	for i := range count {
		position, above := i%(relaysPerSwitch+1), i-i%(relaysPerSwitch+1)
		r := &relay{hops: []chain.Hop{{Node: address(i, 0), Port: chain.DaemonPort, Source: address(i, 0), Edge: true}}}
		ports, medium := uint16(relaysPerSwitch), chain.MediumEthernet
		if position > 0 {
			r.hops = append(r.hops, chain.Hop{Node: address(above, 0), Port: uint16(uplink + position), Medium: chain.MediumEthernet, Source: address(i, uplink)})
			ports, medium = 2, chain.MediumWiFi
		}
		top.Source = address(above, uplink)
		r.hops = append(r.hops, top)
		north, east := near(above%districts, 0.2, 0)
		where := location.Location{
			Civic:    location.Civic{Country: "US", State: "CO", City: "Boulder", Street: "Pine Street", Number: fmt.Sprint(above + 1), Floor: fmt.Sprint(position + 1)},
			Position: location.Position{Latitude: &north, Longitude: &east},
		}
		r.ports = []connection.Port{{Number: uplink, Name: "up", Address: address(i, uplink), Medium: chain.MediumEthernet, Location: where}}
		for n := range ports {
			number := uplink + 1 + n
			r.ports = append(r.ports, connection.Port{Number: number, Name: fmt.Sprint("port", number), Address: address(i, number), Medium: medium, Location: where})
		}
		keys, err := connection.NewKeys(f.secret.Keys().Sealing)
		lab.Must(err)
		r.conn = connection.Dial(keys)
		r.conn.HandTo(connection.Handover{Node: r.hops[0].Node, Port: chain.DaemonPort})
		for _, hop := range r.hops {
			hop.KeyNumber = sitekey.FirstKeyNumber
			r.chain = r.chain.Push(hop, f.secret.HopKey(hop.Node, hop.KeyNumber), keys.ID())
		}
		relays = append(relays, r)
	}
	return relays
}

// start has a relay report its ports.
func (f *relaySimulator) start(r *relay) {
	f.mu.Lock()
	defer f.mu.Unlock()
	now := time.Now()
	f.relays[r.conn.Keys().ID()] = r
	r.nextPing = now.Add(rand.N(f.interval))
	for _, port := range r.ports {
		r.conn.Send(connection.Message{Type: connection.Report, CallID: 1, Port: &port})
	}
	r.conn.Send(connection.Message{Type: connection.Reported, CallID: 1})
	f.flush(now, r)
}

func (f *relaySimulator) flush(now time.Time, r *relay) {
	for _, up := range r.conn.Flush(now) {
		f.outgoing.Frame, f.outgoing.Chain = up, r.chain
		frame, _ := f.outgoing.Append(nil, chain.Ethertype) // A connection never makes a frame that is too long.
		f.traffic.add(len(frame))
		_ = f.uplink.Send(frame) // A failed send counts as a lost frame.
	}
}

func (f *relaySimulator) receive(from *netns.Wire) {
	for {
		captured, err := from.Capture(context.Background())
		if err != nil {
			return
		}
		down, _ := ether.Decode(captured.Frame, chain.Ethertype) // After an error, the kind is not chain.Down.
		f.mu.Lock()
		if r, now := f.relays[down.Connection], time.Now(); r != nil && down.Kind == chain.Down {
			f.traffic.add(len(captured.Frame) + chain.HopSize) // The real relay has popped its own hop.
			received, _ := r.conn.Receive(now, down.Frame)     // A refused frame yields no message.
			if m := received.Message; m != nil && m.Type == connection.Registered && m.Verified && !r.registered {
				r.registered = true
				f.registered++
			}
			f.flush(now, r)
		}
		f.mu.Unlock()
	}
}

// runTimers sends the relays' health checks and retransmissions until ctx ends.
func (f *relaySimulator) runTimers(ctx context.Context) {
	for tick := time.Tick(25 * time.Millisecond); ; {
		select {
		case <-ctx.Done():
			return
		case now := <-tick:
			f.mu.Lock()
			for _, r := range f.relays {
				if now.After(r.nextPing) {
					r.nextPing = r.nextPing.Add(f.interval)
					r.conn.Ping()
				}
				f.flush(now, r)
			}
			f.mu.Unlock()
		}
	}
}

func (f *relaySimulator) allRegistered(count int) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.registered == count
}

// takeTraffic returns the traffic since the previous call of takeTraffic.
func (f *relaySimulator) takeTraffic() (since traffic) {
	f.mu.Lock()
	defer f.mu.Unlock()
	since = f.traffic
	f.traffic = traffic{}
	return since
}
