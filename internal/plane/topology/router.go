// Package topology is the routing protocol of the emsvc network. It discovers and authenticates a node's neighbours,
// selects its uplink towards a PONA, and floods pages and key revocations.
//
// Routing is Babel (RFC 8966) for a single destination, "any PONA". All PONAs share one series of sequence numbers, as
// if they were connected to one root, so the feasibility condition also rules out loops among several PONAs.
//
// The package has no sockets, clock or goroutines: frames and ticks go in, and a state and frames come out. A [Router]
// is not safe for concurrent use.
package topology

import (
	"cmp"
	"maps"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/link"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
)

// TickInterval is how often [Router.Tick] must be called.
const TickInterval = 25 * time.Millisecond

// Peer is the link address of a neighbour: our port, a VLAN and its MAC address.
type Peer struct {
	Port    uint16    `json:"port"`
	VLAN    uint16    `json:"vlan,omitempty"`
	Address chain.MAC `json:"address"`
}

func (p Peer) compare(q Peer) int {
	return cmp.Or(cmp.Compare(p.Port, q.Port), cmp.Compare(p.VLAN, q.VLAN), slices.Compare(p.Address[:], q.Address[:]))
}

// Port is what the router needs to know of a port.
type Port struct {
	Number  uint16
	Address chain.MAC
	Medium  chain.Medium
	VLANs   []uint16 // to look for neighbours on, besides the untagged one
	Up      bool
}

// Memory is the routing state that must be saved, and passed to [New] after a restart.
type Memory struct {
	Uplink Peer              `json:"uplink,omitzero"`
	Newest link.Announcement `json:"newest,omitzero"`
	// Revocations were issued by the site whose signing key is Revoker.
	Revocations []sitekey.Revocation `json:"revocations,omitempty"`
	Revoker     sitekey.Key          `json:"revoker,omitzero"`
}

// Config describes the node.
type Config struct {
	Node        chain.MAC
	Credentials *sitekey.Credentials // nil without keys; a PONA announces the site keys in them
	Secret      *sitekey.Secret      // for a PONA only
	Fixed       Peer                 // if not zero, a static uplink that replaces discovery
	Memory      Memory
	Trusted     map[Peer]chain.MAC // neighbours that an earlier process authenticated
	Random      *rand.ChaCha8
}

// State is the result of route selection, which the node programs into its datapath.
type State struct {
	Uplink   Peer  // zero if there never was one; a dead uplink is kept until there is a better one
	Standby  Peer  // zero if there is none
	Detour   Peer  // leads to another PONA; zero if none does
	Rank     uint8 // [link.NoRank] unless the uplink is live
	Origin   chain.MAC
	Trusted  bool               // every link from here to the PONA is authenticated
	SiteKey  sitekey.SealingKey // zero if unknown
	Draining bool               // the PONA asks relays to use another PONA
}

// OfferedRank returns the rank to put in offers to terminals.
func (s State) OfferedRank() uint8 {
	if s.Draining {
		return s.Rank + link.DrainingRank
	}
	return s.Rank
}

// Frame is a link frame to send.
type Frame struct {
	To      Peer
	ID      chain.ConnectionID
	Payload []byte
}

// Trust is a change in whether the datapath accepts a neighbour's hops as verified.
type Trust struct {
	Peer    Peer
	Node    chain.MAC
	Trusted bool
}

// Output is what the caller must do after a tick. It must apply State and Trust to the datapath before it sends Frames,
// because the frames advertise what the datapath does.
type Output struct {
	State  State
	Trust  []Trust
	Frames []Frame
}

// Counts are the link messages that were refused, by cause.
type Counts struct {
	Malformed         uint64
	FalseAnnouncement uint64
	FalseHello        uint64
	FalseProof        uint64
	FalseRevocation   uint64
	RevokedHello      uint64
	FalsePage         uint64
	StalePage         uint64
	ExcessPage        uint64 // over a rate limit, or the paging queue was full
}

// Router is the routing state machine of one node.
type Router struct {
	Counts Counts
	Pages  uint64 // pages sent or forwarded

	config      Config
	random      *rand.Rand
	identity    sitekey.Signer
	verify      func(link.Announcement) bool // checks the signature; simulations replace it with a shared cache
	now         time.Time
	ports       []*port
	neighbours  []*neighbour
	origins     origins
	output      Output
	revocations revocations
	drain       bool

	route
	paging
	hello   link.Hello // what we are advertising
	encoded []byte
}

// New makes a router with no ports.
func New(config Config, now time.Time) *Router {
	r := &Router{config: config, random: rand.New(config.Random), verify: link.Announcement.Genuine, now: now, origins: origins{}}
	r.queued, r.latest = map[chain.ConnectionID]bool{}, map[originKey]link.Page{}
	r.hello.Advert = link.Advert{Node: config.Node, Session: r.random.Uint64()}
	if config.Credentials != nil {
		r.identity = sitekey.NewSigner(config.Credentials.IdentitySeed)
		if config.Memory.Revoker == config.Credentials.Site.Signing {
			r.Revoke(config.Memory.Revocations...)
		}
		for _, peer := range slices.SortedFunc(maps.Keys(config.Trusted), Peer.compare) {
			n := r.add(peer)
			n.proved.Node, n.trusted = config.Trusted[peer], true
		}
	}
	r.resume()
	return r
}

// SetPort adds or changes a port.
func (r *Router) SetPort(p Port) {
	known := r.port(p.Number)
	if known == nil {
		known = new(port)
		r.ports = append(r.ports, known)
	}
	if known.Up != p.Up || known.Address != p.Address || !slices.Equal(known.VLANs, p.VLANs) {
		known.sendHelloSoon()
		for _, n := range r.neighbours {
			if n.peer.Port == p.Number {
				n.probes = probes{}
			}
		}
	}
	known.Port = p
}

// RemovePort forgets a port and the neighbours on it.
func (r *Router) RemovePort(number uint16) {
	r.SetPort(Port{Number: number})
	r.ports = slices.DeleteFunc(r.ports, func(p *port) bool { return p.Number == number })
	r.forget(func(n *neighbour) bool { return n.peer.Port == number })
}

func (r *Router) port(number uint16) *port {
	for _, p := range r.ports {
		if p.Number == number {
			return p
		}
	}
	return nil
}

// Receive processes a link frame. Call [Router.Tick] afterwards.
func (r *Router) Receive(now time.Time, from Peer, id chain.ConnectionID, payload []byte) {
	r.now = now
	p := r.port(from.Port)
	if p == nil {
		return
	}
	message, err := link.Decode(payload)
	if err != nil {
		r.Counts.Malformed++
		return
	}
	switch m := message.(type) {
	case link.Hello:
		r.receiveHello(p, from, m)
	case link.Challenge:
		r.receiveChallenge(p, from, m)
	case link.Proof:
		r.receiveProof(p, from, m)
	case link.Offer:
		r.receiveOffer(from, id, m)
	case link.Request:
		r.receiveRequest(p, from, m)
	case link.Revocations:
		r.receiveRevocations(p, from, m)
	case link.Page:
		r.receivePage(p, from, m)
	}
}

// Tick runs route selection and the timers, and returns the state and what to send.
func (r *Router) Tick(now time.Time) Output {
	r.now = now
	r.expire()
	if r.config.Secret != nil {
		r.originate()
		r.page()
	} else {
		r.choose()
		r.probe()
		r.requestOverdueHellos()
	}
	r.sendHellos()
	r.repeatChallenges()
	r.sendRevocations()
	output := r.output
	r.output = Output{State: output.State}
	return output
}

// Memory returns what to keep for the next start. A change of uplink or
// sequence must be on disk within 150 ms, or a restart could make a loop.
func (r *Router) Memory() Memory {
	m := Memory{Uplink: r.remembered, Newest: r.newest, Revocations: r.revocations.list}
	if m.Revocations != nil {
		m.Revoker = r.config.Credentials.Site.Signing
	}
	return m
}

func (r *Router) send(to Peer, id chain.ConnectionID, m link.Message) {
	r.output.Frames = append(r.output.Frames, Frame{To: to, ID: id, Payload: m.Encode()})
}
