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

// An access point has an uplink and two radios, and a switch an uplink and a port for each access point.
const relaysPerSwitch = 48

// fleet is simulated relays: access points below switches, all below the city's real relay. Each has the
// connection of a real one, with its own keys. The fleet pushes the real relay's hop too, and sends from its
// uplink, since only an authenticated neighbour's chains are verified. Down frames cross that relay as usual.
type fleet struct {
	uplink   *netns.Wire
	envelope ether.Frame
	secret   *sitekey.Secret
	interval time.Duration

	mu         sync.Mutex
	relays     map[chain.ConnectionID]*relay
	registered int
	traffic    traffic
}

// traffic is what has crossed the PONA's port.
type traffic struct{ frames, bytes int }

func (t *traffic) add(size int) { t.frames, t.bytes = t.frames+1, t.bytes+size }

type relay struct {
	conn       *connection.Conn
	hops       []chain.Hop // its own first
	chain      chain.Chain
	ports      []connection.Port
	nextPing   time.Time
	registered bool
}

func newFleet(c *city, interval time.Duration) *fleet {
	secret, err := sitekey.OpenSecret(filepath.Join(c.state, "site.key"))
	lab.Must(err)
	status := c.Relay.Status()
	f := &fleet{secret: secret, interval: interval, relays: map[chain.ConnectionID]*relay{}}
	f.envelope.Source, f.envelope.Destination = portNamed(status, status.Uplink.Port).Address, status.Uplink.NextHop
	f.uplink, err = c.Relay.Host.Wire(status.Uplink.Port)
	lab.Must(err)
	below, err := c.Callers.Wire("eth1")
	lab.Must(err)
	var tasks sync.WaitGroup
	ctx, stop := context.WithCancel(context.Background())
	tasks.Go(func() { f.receive(below) })
	tasks.Go(func() { f.keepTime(ctx) })
	c.Defer(func() {
		stop()
		_ = below.Close() // neither has anything to flush
		tasks.Wait()
		_ = f.uplink.Close()
	})
	return f
}

func portNamed(status node.Status, name string) node.PortStatus {
	return status.Ports[slices.IndexFunc(status.Ports, func(p node.PortStatus) bool { return p.Name == name })]
}

// plan makes the relays that hang off a port of the real one, with their key exchange done.
func (f *fleet) plan(top chain.Hop, count int) (relays []*relay) {
	address := func(relay int, port uint16) chain.MAC {
		return chain.MAC{2, 0x5E, byte(port), byte(relay >> 16), byte(relay >> 8), byte(relay)}
	}
	const uplink = 1
	for i := range count {
		place, above := i%(relaysPerSwitch+1), i-i%(relaysPerSwitch+1)
		r := &relay{hops: []chain.Hop{{Node: address(i, 0), Port: chain.DaemonPort, Source: address(i, 0), Edge: true}}}
		ports, medium := uint16(relaysPerSwitch), chain.MediumEthernet
		if place > 0 {
			r.hops = append(r.hops, chain.Hop{Node: address(above, 0), Port: uint16(uplink + place), Medium: chain.MediumEthernet, Source: address(i, uplink)})
			ports, medium = 2, chain.MediumWiFi
		}
		top.Source = address(above, uplink)
		r.hops = append(r.hops, top)
		north, east := near(above%districts, 0.2, 0)
		where := location.Location{
			Civic:    location.Civic{Country: "US", State: "CO", City: "Boulder", Street: "Pine Street", Number: fmt.Sprint(above + 1), Floor: fmt.Sprint(place + 1)},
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
func (f *fleet) start(r *relay) {
	f.mu.Lock()
	defer f.mu.Unlock()
	now := time.Now()
	f.relays[r.conn.Keys().ID()], r.nextPing = r, now.Add(rand.N(f.interval))
	for _, port := range r.ports {
		r.conn.Send(connection.Message{Type: connection.Report, CallID: 1, Port: &port})
	}
	r.conn.Send(connection.Message{Type: connection.Reported, CallID: 1})
	f.flush(now, r)
}

func (f *fleet) flush(now time.Time, r *relay) {
	for _, up := range r.conn.Flush(now) {
		f.envelope.Frame, f.envelope.Chain = up, r.chain
		frame, _ := f.envelope.Append(nil, chain.Ethertype) // a connection makes no frame too long
		f.traffic.add(len(frame))
		_ = f.uplink.Send(frame) // as good as lost
	}
}

func (f *fleet) receive(from *netns.Wire) {
	for {
		captured, err := from.Capture(context.Background())
		if err != nil {
			return
		}
		down, _ := ether.Decode(captured.Frame, chain.Ethertype) // or it has no kind
		f.mu.Lock()
		if r, now := f.relays[down.Connection], time.Now(); r != nil && down.Kind == chain.Down {
			f.traffic.add(len(captured.Frame) + chain.HopSize) // as the real relay got it
			received, _ := r.conn.Receive(now, down.Frame)     // a refused frame brings nothing
			if m := received.Message; m != nil && m.Type == connection.Registered && m.Verified && !r.registered {
				r.registered = true
				f.registered++
			}
			f.flush(now, r)
		}
		f.mu.Unlock()
	}
}

func (f *fleet) keepTime(ctx context.Context) {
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

func (f *fleet) allRegistered(count int) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.registered == count
}

// takeTraffic returns that since it was last asked.
func (f *fleet) takeTraffic() (since traffic) {
	f.mu.Lock()
	defer f.mu.Unlock()
	since, f.traffic = f.traffic, traffic{}
	return since
}
