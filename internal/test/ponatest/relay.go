package ponatest

import (
	"fmt"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
	"github.com/emsvc/emsvc/location"
)

const relayPingInterval = time.Second

// Relay is a relay that is connected straight to a PONA. Each of its ports leads to one room, and has that room's number.
type Relay struct {
	device
	Node chain.MAC

	key    chain.Key
	rooms  []uint16
	uplink *PONA // guarded by the site's lock

	// The device's lock guards these.
	round  uint32
	pinged time.Time
}

// Relay adds an enrolled relay in the PONA's building, and waits until it has registered.
func (s *Site) Relay(uplink *PONA, rooms ...uint16) *Relay {
	s.T.Helper()
	return s.addRelay(uplink, rooms, true)
}

// RelayWithWrongKey adds a relay whose hops the PONA cannot verify.
func (s *Site) RelayWithWrongKey(uplink *PONA, rooms ...uint16) *Relay {
	s.T.Helper()
	return s.addRelay(uplink, rooms, false)
}

func (s *Site) addRelay(uplink *PONA, rooms []uint16, enrolled bool) *Relay {
	s.T.Helper()
	s.relays++
	r := &Relay{Node: chain.MAC{2, 0, 0, 0, 1, byte(s.relays)}, rooms: rooms, uplink: uplink}
	if enrolled {
		r.key = s.secret.HopKey(r.Node, sitekey.FirstKeyNumber)
	}
	r.register(s)
	return r
}

// Clone adds a second relay with the same address and key, as a copied disk image would.
func (r *Relay) Clone(rooms ...uint16) {
	r.site.T.Helper()
	clone := &Relay{Node: r.Node, key: r.key, rooms: rooms, uplink: r.attachment().pona}
	clone.register(r.site)
}

func (r *Relay) register(s *Site) {
	s.T.Helper()
	r.start(s, r.Node, r)
	r.attach(r, chain.DaemonPort)
	r.do(r.report)
	registered := r.Await(connection.Registered)
	s.Expect(registered.Verified == (r.key != chain.Key{}), "the PONA answered %+v", registered)
}

// Stop makes the relay's daemon fall silent. The relay still carries calls.
func (r *Relay) Stop() { r.close() }

// Reroute connects the relay to another PONA, or to none if that is nil.
func (r *Relay) Reroute(uplink *PONA) {
	r.site.mu.Lock()
	defer r.site.mu.Unlock()
	r.uplink = uplink
}

func (r *Relay) report() {
	r.conn.Abandon()
	r.round++
	for _, room := range r.rooms {
		port := connection.Port{Number: room, Name: fmt.Sprint("room", room), Medium: chain.MediumEthernet, Digest: uint32(room), Own: true}
		port.Location.Civic = location.Civic{Country: "US", State: "CO", City: "Boulder", Street: "Pine Street", Number: "1619", Room: fmt.Sprint(room)}
		r.conn.Send(connection.Message{Type: connection.Report, CallID: r.round, Port: &port})
	}
	r.conn.Send(connection.Message{Type: connection.Reported, CallID: r.round})
}

func (r *Relay) received(got connection.Received) {
	if got.Restarted {
		r.report()
	}
}

func (r *Relay) ticked() {
	if time.Since(r.pinged) >= relayPingInterval {
		r.pinged = time.Now()
		r.conn.Ping()
	}
}
