// Package lan connects the gateway to the machine's network. It finds a phone's MAC and bridge port in the kernel's
// tables, and carries the frames of all the gateway's terminals over one TAP device and one packet socket.
//
// If a node runs on the same machine, frames go to its datapath through the TAP device, and the node treats them as the
// phone's own, from the phone's port. Otherwise they leave through the socket as any terminal's do, and all that they
// say about the phone is an unverified claim.
//
// A [Network] is safe for concurrent use, except that only one goroutine at a time may call [Network.Refresh].
// Its lock is never held while it passes a frame to a terminal.
package lan

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"math/rand/v2"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/daemon/task"
	"github.com/emsvc/emsvc/internal/plane/link"
	"github.com/emsvc/emsvc/internal/sys/ether"
	"github.com/emsvc/emsvc/internal/util/nowait"
	"github.com/emsvc/emsvc/terminal"
)

const (
	// RefreshInterval is how often [Network.Refresh] must be called.
	RefreshInterval = time.Second
	offerLifetime   = 3 * RefreshInterval
	// receiverLifetime is longer than any silence of a terminal that still wants its frames.
	receiverLifetime = time.Minute
	pageBacklog      = 16
)

// probeSource is the source MAC of the gateway's own solicitations on the TAP device.
var probeSource = chain.MAC{2, 0, 0, 0, 0xFF, 0xFF}

// Config configures a [Network].
type Config struct {
	Interfaces []string // nil for all
	Ethertype  uint16
	Log        *slog.Logger
}

// Network is the machine's links, as the gateway uses them.
type Network struct {
	config      Config
	socket      *ether.Socket
	tap         atomic.Pointer[tap] // nil while the device cannot be opened
	tapOpened   nowait.Signal
	warnedOfTAP bool // used only by Refresh
	pages       chan Page

	mu        sync.Mutex
	receivers map[chain.ConnectionID]receiver
	links     []terminal.ProxyLink
	nodePorts map[int]bool // the cache of isNodePort, by ifindex
	nodeSeen  bool
	// These are the times of the last offer from any node, from this machine's node, and from a node that reaches a PONA.
	lastOffer, lastLocalOffer, lastWorkingOffer time.Time
}

// Page is a frame with which a PONA looks for a terminal. Only the terminal can tell that a page names it.
type Page struct {
	Ifindex int
	Frame   ether.Frame
}

// Uplink says which nodes have lately offered to carry calls.
type Uplink struct {
	Offered     bool // any node
	Local       bool // the node on this machine
	ReachesPONA bool // a node that has a route to a PONA
	// NodeSeen says that a node has run on this machine at some time since the gateway started.
	NodeSeen bool
}

// Open opens the packet socket. Nothing is received until the network's tasks run.
func Open(config Config) (*Network, error) {
	socket, err := ether.Listen(config.Ethertype)
	if err != nil {
		return nil, err
	}
	// The filter drops the solicitations of other terminals on the LAN. Without it they only cost time.
	_ = socket.IgnoreLink(link.Solicit{}.Encode()[0])
	return &Network{
		config: config, socket: socket, tapOpened: nowait.NewSignal(), pages: make(chan Page, pageBacklog),
		receivers: map[chain.ConnectionID]receiver{}, nodePorts: map[int]bool{},
	}, nil
}

// Close closes the socket and the TAP device, unless the tasks have done so as they ended.
func (n *Network) Close() (err error) {
	if t := n.tap.Swap(nil); t != nil {
		err = t.Close()
	}
	if errors.Is(err, os.ErrClosed) {
		err = nil
	}
	return errors.Join(err, n.socket.Close())
}

// Tasks returns the tasks that receive frames.
func (n *Network) Tasks() []task.Task {
	return []task.Task{
		{Name: "socket reader", Critical: true, Run: task.Loop(n.readSocket)},
		{Name: "TAP reader", Critical: true, Run: task.Loop(func(ctx context.Context) {
			for n.tapOpened.Await(ctx) {
				n.readTAP(ctx)
			}
		})},
	}
}

// Pages delivers the pages that arrive. If the channel is full a page is dropped, since the PONA repeats it.
func (n *Network) Pages() <-chan Page { return n.pages }

// Uplink returns the present state of the uplink.
func (n *Network) Uplink() Uplink {
	n.mu.Lock()
	defer n.mu.Unlock()
	fresh := func(offered time.Time) bool { return time.Since(offered) < offerLifetime }
	return Uplink{Offered: fresh(n.lastOffer), Local: fresh(n.lastLocalOffer), ReachesPONA: fresh(n.lastWorkingOffer), NodeSeen: n.nodeSeen}
}

// Refresh takes the interfaces from the tables, and solicits an offer on each that is in use.
func (n *Network) Refresh(t Tables) {
	if n.tap.Load() == nil {
		n.openTAP()
	}
	var links []terminal.ProxyLink
	for _, l := range t.links {
		a := l.Attrs()
		usable := ether.Is(l) && a.RawFlags&unix.IFF_LOWER_UP != 0 && a.MasterIndex == 0 && a.Name != ether.GatewayTAP
		wanted := n.config.Interfaces == nil || slices.Contains(n.config.Interfaces, a.Name)
		if usable && wanted {
			links = append(links, terminal.ProxyLink{Ifindex: a.Index, Name: a.Name, Source: chain.MAC(a.HardwareAddr)})
			_ = n.socket.Join(a.Index) // many interfaces receive the multicast group without joining
		}
	}
	n.locked(func() {
		n.links = links
		clear(n.nodePorts)
		maps.DeleteFunc(n.receivers, func(_ chain.ConnectionID, r receiver) bool { return time.Since(r.lastSent) > receiverLifetime })
	})
	for _, l := range n.LinksFor(probeSource, 0) {
		n.solicit(l)
	}
}

func (n *Network) openTAP() {
	device, err := ether.OpenTAP(ether.GatewayTAP)
	if err == nil {
		n.tap.Store(&tap{device})
		n.tapOpened.Raise()
	} else if !n.warnedOfTAP {
		n.warnedOfTAP = true
		n.config.Log.Warn("a node on this machine cannot carry the calls: making "+ether.GatewayTAP+" needs CAP_NET_ADMIN and CONFIG_TUN", "error", err)
	}
}

// LinksFor returns the links that a phone's frames may take. While this machine's node answers, that is only the TAP device.
func (n *Network) LinksFor(source chain.MAC, port int) (links []terminal.ProxyLink) {
	if t := n.tap.Load(); t != nil {
		links = append(links, terminal.ProxyLink{Ifindex: t.Ifindex, Port: port, Name: ether.GatewayTAP, Source: source})
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if time.Since(n.lastLocalOffer) >= offerLifetime {
		links = append(links, n.links...)
	}
	return links
}

// solicit sends a solicitation on a link. The channel delivers the offer, if one comes.
func (n *Network) solicit(l terminal.ProxyLink) <-chan link.Offer {
	offers := make(chan link.Offer, 1)
	solicitation := chain.Frame{Kind: chain.Link, Connection: chain.ConnectionID(rand.Uint64()), Payload: link.Solicit{}.Encode()}
	receive := func(ifindex int, f ether.Frame) {
		message, _ := link.Decode(f.Payload)
		if offer, ok := message.(link.Offer); ok {
			n.noteNode(ifindex, &offer)
			nowait.Send(offers, offer)
		}
	}
	// A link that is down is treated like one that stays silent.
	_ = n.Send(l.Ifindex, l.Port, ether.Frame{Destination: chain.Group(), Source: l.Source, Frame: solicitation}, receive)
	return offers
}

// noteNode records that a node has sent an offer on an interface, or a hello if offer is nil.
func (n *Network) noteNode(ifindex int, offer *link.Offer) {
	t := n.tap.Load()
	local := t != nil && t.Ifindex == ifindex
	n.mu.Lock()
	defer n.mu.Unlock()
	if local && time.Since(n.lastLocalOffer) > offerLifetime {
		n.nodeSeen = true
		// A persistent device stays the node's port, which only a gateway that starts while the node's daemon is down needs.
		_ = t.Persist()
	}
	if offer == nil {
		return
	}
	n.lastOffer = time.Now()
	if local {
		n.lastLocalOffer = n.lastOffer
	}
	if offer.Rank != link.NoRank {
		n.lastWorkingOffer = n.lastOffer
	}
}

func (n *Network) locked(f func()) {
	n.mu.Lock()
	defer n.mu.Unlock()
	f()
}
