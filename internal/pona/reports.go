package pona

import (
	"fmt"
	"strings"
	"sync"
	"time"
	"unicode"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/locdb"
)

// The most ports that a relay may report, with and without keys.
const maxPorts, maxClaimedPorts = 1024, 128

// relays are the enrolled ones that have registered.
type relays struct {
	mu  sync.Mutex
	all map[chain.MAC]relay
}

type relay struct {
	connection chain.ConnectionID // whose reports we have
	verified   bool               // its chain, when last seen
}

func (s *relays) get(node chain.MAC) relay {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.all[node]
}

func (s *relays) set(node chain.MAC, r relay) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.all == nil {
		s.all = map[chain.MAC]relay{}
	}
	s.all[node] = r
}

// reports is a relay's daemon telling us of its ports.
type reports struct {
	node      chain.MAC
	round     uint32
	ports     []connection.Port
	directory *connection.Directory // as it was last told
	complete  bool
	authentic bool
	verified  bool   // its chain, when last seen
	verdict   string // on its locations
	positions []connection.PortPosition
}

func (p *peer) receiveReport(m connection.Message) {
	hops, id := p.conn.Chain(), p.conn.Keys().ID()
	own := hops.Hop(hops.Len() - 1)
	if own.Port != chain.DaemonPort {
		return // a terminal
	}
	// The tag covers the connection id, which only the holder of this connection's
	// keys can use. So a good one proves the sender, whatever nodes lie between.
	key, enrolled := p.pona.hopKey(own)
	r := &p.reports
	if r.round != m.CallID || r.complete {
		*r = reports{node: own.Node, round: m.CallID}
	}
	r.authentic = enrolled && hops.Authentic(hops.Len()-1, key, id)
	if m.Type == connection.Report {
		if m.Port != nil && (len(r.ports) < maxClaimedPorts || r.authentic && len(r.ports) < maxPorts) {
			r.ports = append(r.ports, *m.Port)
		}
		return
	}
	if r.authentic {
		p.pona.places.Report(own.Node, knownPorts(r.ports))
		wake(p.pona.bindings.changed)
		// It has shown that it has this key, so nobody has any more need of its older ones.
		if older := own.KeyNumber - 1; !p.pona.node.Revoked().Has(own.Node, older) {
			go p.pona.node.Revoke(p.pona.keys.Load().secret.Revoke(own.Node, older)) // it may wait for the kernel
		}
		p.pona.log.Info("relay registered", "node", own.Node, "ports", len(r.ports))
	} else {
		p.pona.places.Claim(own.Node, knownPorts(r.ports))
		r.ports = nil
	}
	r.complete = true
	p.confirmReports()
}

// keepReported restores a live relay's reports if another with its key has replaced them.
func (p *peer) keepReported() {
	r := &p.reports
	if !r.authentic || !r.complete || p.pona.relays.get(r.node).connection == p.conn.Keys().ID() {
		return
	}
	hops := p.conn.Chain()
	if _, good := p.pona.hopKey(hops.Hop(hops.Len() - 1)); good {
		if p.pona.relays.get(r.node).connection != 0 { // or it has been with another PONA
			p.pona.health.raise(sharedKey, fmt.Sprintf("two relays have used the key of node %s: give each its own", r.node))
		}
		p.pona.places.Report(r.node, knownPorts(r.ports))
		p.confirmReports()
	}
}

// confirmReports tells a relay that we have its ports, whether we believe its chain as it is now, and what is wrong with its locations.
func (p *peer) confirmReports() {
	r, hops, pona := &p.reports, p.conn.Chain(), p.pona
	if !r.complete {
		return
	}
	r.verified = hops.Verified(p.conn.Keys().ID(), pona.hopKey) == hops.Len()
	if r.verdict = "the PONA cannot verify this relay, so its locations count only as claims"; r.authentic {
		if pona.relays.set(r.node, relay{p.conn.Keys().ID(), r.verified}); r.verified {
			pona.places.Attach(time.Now(), hops)
		}
		r.verdict = verdictOf(pona.atlas.Load().auditor(pona.places, pona.node.Address()).Node(pona.places.Node(r.node)))
		r.positions = pona.atlas.Load().positionsOf(pona.places, r.node)
		wake(pona.survey.relayNews)
		pona.shareNode(r.node)
	}
	p.tellDirectory()
	p.tellRegistered()
}

func (p *peer) tellRegistered() {
	r := &p.reports
	p.conn.Send(connection.Message{Type: connection.Registered, CallID: r.round, Verified: r.verified, Text: r.verdict, Positions: r.positions})
}

func knownPorts(reported []connection.Port) (ports []locdb.Port) {
	printable := func(r rune) rune {
		if unicode.IsPrint(r) {
			return r
		}
		return unicode.ReplacementChar
	}
	for _, r := range reported {
		ports = append(ports, locdb.Port{
			Number: r.Number, Name: strings.Map(printable, r.Name), Address: r.Address, Medium: r.Medium,
			Digest: r.Digest, Own: r.Own, Moving: r.Moving, Location: r.Location,
		})
	}
	return ports
}
