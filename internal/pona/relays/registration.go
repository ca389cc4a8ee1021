package relays

import (
	"fmt"
	"strings"
	"time"
	"unicode"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/pona/health"
	"github.com/emsvc/emsvc/locdb"
)

// These are the most ports that an enrolled and an unenrolled relay may report.
const maxPorts, maxUnenrolledPorts = 1024, 128

// registration is one round of a relay's reports about its ports, and what the relay has been sent in reply.
type registration struct {
	node  chain.MAC
	round uint32
	ports []connection.Port
	// complete is set once all ports have been reported.
	complete bool
	// authentic is set if the relay has proved that it is enrolled.
	authentic bool

	verified  bool   // whether the whole chain could be verified
	findings  string // what is wrong with the relay's locations, a line each
	positions []connection.PortPosition
	directory *connection.Directory
}

// HandleMessage takes a relay's report, or any device's question about the site's services.
func (r *Registry) HandleMessage(conn *connection.Conn, m connection.Message) {
	if m.Type == connection.AskServices {
		r.answerServices(conn, m)
		return
	}
	hops, id := conn.Chain(), conn.Keys().ID()
	own := hops.Hop(hops.Len() - 1)
	if own.Port != chain.DaemonPort {
		return // The sender is a terminal.
	}
	reg := r.registrationOf(id)
	if reg == nil || reg.round != m.CallID || reg.complete {
		reg = &registration{node: own.Node, round: m.CallID}
		r.register(id, reg)
	}
	// The tag covers the connection's ID, which only the holder of the connection's
	// keys can use. So a valid tag proves who the sender is, whatever nodes lie between.
	key, valid := r.Keys.HopKey(own)
	reg.authentic = valid && hops.Authentic(hops.Len()-1, key, id)
	if m.Type == connection.Report {
		reg.addPort(m.Port)
		return
	}
	r.complete(reg, own)
	r.confirm(conn, reg)
}

func (reg *registration) addPort(port *connection.Port) {
	limit := maxUnenrolledPorts
	if reg.authentic {
		limit = maxPorts
	}
	if port != nil && len(reg.ports) < limit {
		reg.ports = append(reg.ports, *port)
	}
}

// complete stores the ports of a finished round. Those of an unenrolled relay count only as claims.
func (r *Registry) complete(reg *registration, own chain.Hop) {
	reg.complete = true
	if !reg.authentic {
		r.Locator.Nodes().Claim(own.Node, Ports(reg.ports))
		reg.ports = nil
		return
	}
	r.Locator.Nodes().Report(own.Node, Ports(reg.ports))
	if r.Keys.HasOlderKeys(own) { // The relay has shown that it has this key, so nobody needs its older ones any more.
		r.Health.Go("the revocation of old keys", func() { r.Keys.RevokeOlderKeys(own) })
	}
	r.Log.Info("relay registered", "node", own.Node, "ports", len(reg.ports))
}

// Authentic reports whether a connection has proved to be an enrolled relay's.
func (r *Registry) Authentic(id chain.ConnectionID) bool {
	reg := r.registrationOf(id)
	return reg != nil && reg.authentic
}

// Heard follows each frame from an enrolled relay. It restores the relay's
// registration if that has been replaced, by another PONA or by another relay with the same key.
func (r *Registry) Heard(conn *connection.Conn) {
	id, hops := conn.Keys().ID(), conn.Chain()
	reg := r.registrationOf(id)
	if reg == nil || !reg.authentic || !reg.complete {
		return
	}
	current := r.relay(reg.node).connection
	if current == id {
		return
	}
	if _, valid := r.Keys.HopKey(hops.Hop(hops.Len() - 1)); !valid {
		return
	}
	if current != 0 {
		r.Health.Raise(health.SharedKey, fmt.Sprintf("two relays have used the key of node %s: give each its own node address, and a key from `pona enroll`", reg.node))
	}
	r.Locator.Nodes().Report(reg.node, Ports(reg.ports))
	r.confirm(conn, reg)
}

// Moved follows a change of a relay's path to the PONA.
func (r *Registry) Moved(conn *connection.Conn) {
	if reg := r.registrationOf(conn.Keys().ID()); reg != nil && reg.complete {
		r.confirm(conn, reg)
	}
}

// confirm tells a relay that the PONA has its ports, whether its present chain is verified, and what is wrong with its locations.
func (r *Registry) confirm(conn *connection.Conn, reg *registration) {
	id, hops := conn.Keys().ID(), conn.Chain()
	reg.verified = hops.Verified(id, r.Keys.HopKey) == hops.Len()
	reg.findings = "the PONA cannot verify this relay, so its locations count only as claims; give it a key from `pona enroll`"
	if reg.authentic {
		s := r.Locator.Snapshot()
		r.setRelay(reg.node, relay{id, reg.verified})
		if reg.verified {
			s.Nodes.Attach(time.Now(), hops)
		}
		reg.findings = findingsText(s.Auditor(r.Node).Node(s.Nodes.Node(reg.node)))
		reg.positions = s.PortPositions(reg.node)
		r.Locator.NodesChanged()
		r.Cluster.ShareNode(reg.node)
	}
	r.sendDirectory(conn, reg)
	reg.sendRegistered(conn)
}

func (reg *registration) sendRegistered(conn *connection.Conn) {
	conn.Send(connection.Message{Type: connection.Registered, CallID: reg.round, Verified: reg.verified, Text: reg.findings, Positions: reg.positions})
}

// Ports converts a node's reported ports for the location database. It replaces what is unprintable in their names.
func Ports(reported []connection.Port) (ports []locdb.Port) {
	printable := func(r rune) rune {
		if unicode.IsPrint(r) {
			return r
		}
		return unicode.ReplacementChar
	}
	for _, port := range reported {
		ports = append(ports, locdb.Port{
			Number:   port.Number,
			Name:     strings.Map(printable, port.Name),
			Address:  port.Address,
			Medium:   port.Medium,
			Digest:   port.Digest,
			Own:      port.Own,
			Moving:   port.Moving,
			Location: port.Location,
		})
	}
	return ports
}
