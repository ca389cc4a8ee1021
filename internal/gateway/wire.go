package gateway

import (
	"errors"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/link"
	"github.com/emsvc/emsvc/internal/sys/ether"
	"github.com/emsvc/emsvc/terminal"
)

const (
	offerLife = 3 * surveyInterval
	// claimLife is longer than any silence of a line that still wants its frames.
	claimLife = time.Minute
)

// surveyor is the sender of the gateway's own solicitations on the TAP device.
var surveyor = chain.MAC{2, 0, 0, 0, 0xFF, 0xFF}

// wire carries the frames of all lines, over one TAP device and one packet socket.
type wire struct {
	live     atomic.Pointer[time.Time] // when a node last offered a way that reaches a PONA
	config   Config
	socket   *ether.Socket
	tap      atomic.Pointer[tap] // nil while there can be none
	eachLine func(func(*line))
	pages    chan arrival
	done     chan struct{}

	mu                 sync.Mutex
	claims             map[chain.ConnectionID]claim
	links              []terminal.ProxyLink
	ports              map[int]bool // which interfaces are the node's ports, as far as this survey has asked
	nodeSeen           bool
	offered, nodeOffer time.Time
	warned             bool
}

type arrival struct {
	ifindex int
	ether.Frame
}

// claim is who gets the frames that bear an id: whoever last sent one.
type claim struct {
	receive func(ifindex int, f ether.Frame)
	used    time.Time
}

func openWire(config Config, eachLine func(func(*line))) (*wire, error) {
	socket, err := ether.Listen(config.Ethertype)
	if err != nil {
		return nil, err
	}
	_ = socket.IgnoreLink(link.Solicit{}.Encode()[0]) // without the filter they only cost time
	w := &wire{config: config, socket: socket, eachLine: eachLine, pages: make(chan arrival, 16), done: make(chan struct{}), claims: map[chain.ConnectionID]claim{}}
	go w.readSocket()
	go w.passPages()
	return w, nil
}

func (w *wire) close() (err error) {
	close(w.done)
	if t := w.tap.Load(); t != nil {
		err = t.Close()
	}
	return errors.Join(err, w.socket.Close())
}

func (w *wire) readSocket() {
	for {
		ifindex, f, err := w.socket.Receive()
		select {
		case <-w.done:
			return
		default:
		}
		if err == nil {
			w.deliver(ifindex, f)
		}
	}
}

// readTAP ends when the device is closed, or removed by `relay detach`. The next survey makes another.
func (w *wire) readTAP(t *tap) {
	for f, err := t.receive(w.config.Ethertype); err == nil; f, err = t.receive(w.config.Ethertype) {
		w.deliver(t.Ifindex, f)
	}
	w.tap.Store(nil)
	_ = t.Close() // it may be closed already
}

func (w *wire) deliver(ifindex int, f ether.Frame) {
	if f.Kind == chain.Link {
		switch message, _ := link.Decode(f.Payload); message.(type) {
		case link.Page:
			select {
			case w.pages <- arrival{ifindex, f}:
			default: // pages are repeated
			}
			return
		case link.Hello:
			w.heard(ifindex, false)
			return
		}
	}
	w.mu.Lock()
	c, claimed := w.claims[f.Connection]
	w.mu.Unlock()
	if claimed {
		c.receive(ifindex, f)
	}
}

// passPages keeps the work of showing each page to every line away from the calls.
func (w *wire) passPages() {
	for {
		select {
		case <-w.done:
			return
		case page := <-w.pages:
			w.eachLine(func(l *line) { l.receive(page.ifindex, page.Frame) })
		}
	}
}

func (w *wire) heard(ifindex int, offer bool) {
	t := w.tap.Load()
	here := t != nil && t.Ifindex == ifindex
	w.mu.Lock()
	defer w.mu.Unlock()
	if here && time.Since(w.nodeOffer) > offerLife {
		w.nodeSeen = true
		_ = t.Persist() // for a gateway that starts while the node's daemon is down; all else works without
	}
	if offer {
		if w.offered = time.Now(); here {
			w.nodeOffer = w.offered
		}
	}
}

func (w *wire) besideNode() bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.nodeSeen
}

// offers reports whether any node offers a way up, and whether this machine's does.
func (w *wire) offers() (anywhere, here bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	return time.Since(w.offered) < offerLife, time.Since(w.nodeOffer) < offerLife
}

// send sends a frame, and has the answers go to receive. Only the TAP device heeds the port.
func (w *wire) send(ifindex, port int, f ether.Frame, receive func(int, ether.Frame)) error {
	w.mu.Lock()
	w.claims[f.Connection] = claim{receive, time.Now()}
	w.mu.Unlock()
	if t := w.tap.Load(); t != nil && t.Ifindex == ifindex {
		return t.send(port, f, w.config.Ethertype)
	}
	return w.socket.Send(ifindex, f)
}

// solicit asks for an offer, which the result may bring.
func (w *wire) solicit(l terminal.ProxyLink) <-chan link.Offer {
	answer := make(chan link.Offer, 1)
	question := chain.Frame{Kind: chain.Link, Connection: chain.ConnectionID(rand.Uint64()), Payload: link.Solicit{}.Encode()}
	// A link that is down just stays silent.
	_ = w.send(l.Ifindex, l.Port, ether.Frame{Destination: chain.Group(), Source: l.Source, Frame: question}, func(ifindex int, f ether.Frame) {
		message, _ := link.Decode(f.Payload)
		if offer, ok := message.(link.Offer); ok {
			w.heard(ifindex, true)
			if offer.Rank != link.NoRank {
				w.live.Store(new(time.Now()))
			}
			select {
			case answer <- offer:
			default:
			}
		}
	})
	return answer
}

// survey follows the interfaces, and asks who offers a way up.
func (w *wire) survey(t tables) {
	if w.tap.Load() == nil {
		if device, err := ether.OpenTAP(ether.GatewayTAP); err == nil {
			opened := &tap{device}
			w.tap.Store(opened)
			go w.readTAP(opened)
		} else if !w.warned {
			w.warned = true
			w.config.Log.Warn("a node on this machine cannot carry the calls: making "+ether.GatewayTAP+" needs CAP_NET_ADMIN and CONFIG_TUN", "error", err)
		}
	}
	var links []terminal.ProxyLink
	for _, l := range t.links {
		a := l.Attrs()
		if ether.Is(l) && a.RawFlags&unix.IFF_LOWER_UP != 0 && a.MasterIndex == 0 && a.Name != ether.GatewayTAP &&
			(w.config.Interfaces == nil || slices.Contains(w.config.Interfaces, a.Name)) {
			links = append(links, terminal.ProxyLink{Ifindex: a.Index, Name: a.Name, Source: chain.MAC(a.HardwareAddr)})
			_ = w.socket.Join(a.Index) // many interfaces pass the group anyway
		}
	}
	w.mu.Lock()
	w.links, w.ports = links, map[int]bool{}
	maps.DeleteFunc(w.claims, func(_ chain.ConnectionID, c claim) bool { return time.Since(c.used) > claimLife })
	w.mu.Unlock()
	for _, l := range w.linksFor(surveyor, 0) {
		w.solicit(l)
	}
}

// linksFor returns the ways that a phone's frames may take. While this machine's node answers, there is no other.
func (w *wire) linksFor(source chain.MAC, port int) (links []terminal.ProxyLink) {
	if t := w.tap.Load(); t != nil {
		links = append(links, terminal.ProxyLink{Ifindex: t.Ifindex, Port: port, Name: ether.GatewayTAP, Source: source})
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if time.Since(w.nodeOffer) >= offerLife {
		links = append(links, w.links...)
	}
	return links
}
