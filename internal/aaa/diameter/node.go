package diameter

import (
	"context"
	"crypto/rand"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/fiorix/go-diameter/v4/diam"
	"github.com/fiorix/go-diameter/v4/diam/avp"

	"github.com/emsvc/emsvc/internal/daemon/task"
)

const (
	requestTimeout = 5 * time.Second
	redialAfter    = time.Second
	// maxServing bounds the requests that are being answered at once.
	maxServing = 256
)

// Event is something that the PONA counts.
type Event int

// These are the events. Only Trouble comes with a detail, which is the text of an alarm.
const (
	Translated Event = iota
	Prioritised
	Malformed
	Trouble
)

// Node is one Diameter identity, with its connections to its peers. Set its fields before calling [Node.Run].
type Node struct {
	Config
	// TLS is called for each connection, so that a renewed certificate is used. It returns nil if the files cannot be read.
	TLS  func() *tls.Config
	Dial func(ctx context.Context, network, address string) (net.Conn, error)
	// Applications are the application IDs that the node announces.
	Applications []uint32
	// Serve answers the requests of those applications.
	Serve func(context.Context, Message) Message
	Note  func(e Event, detail string)

	links [maxPeers]atomic.Pointer[link]
}

// Run keeps the connections up until ctx ends. Each connection is a task of its own.
func (n *Node) Run(ctx context.Context) {
	var links []task.Task
	for i, peer := range n.Peers {
		links = append(links, task.Task{Name: "Diameter link " + peer, Run: task.Loop(func(ctx context.Context) { n.stayConnected(ctx, peer, &n.links[i]) })})
	}
	task.RunAll(ctx, links...)
}

// stayConnected dials a peer again whenever its connection has failed.
func (n *Node) stayConnected(ctx context.Context, peer string, current *atomic.Pointer[link]) {
	for pause := redialAfter; ctx.Err() == nil; pause = min(2*pause, watchdog) {
		started := time.Now()
		err := n.connect(ctx, peer, current)
		if errors.Is(err, errMalformed) {
			n.Note(Malformed, "")
		} else if ctx.Err() == nil {
			n.Note(Trouble, fmt.Sprintf("Diameter peer %s: %v; check the peer and [diameter]", peer, err))
		}
		if time.Since(started) > watchdog {
			pause = redialAfter
		}
		select {
		case <-ctx.Done():
		case <-time.After(pause):
		}
	}
}

// Down returns the peers that are not connected. A nil node has none.
func (n *Node) Down() (peers []string) {
	for i := 0; n != nil && i < len(n.Peers); i++ {
		if n.links[i].Load() == nil {
			peers = append(peers, n.Peers[i])
		}
	}
	return peers
}

// NewSession returns a Session-Id (RFC 6733 §8.8).
func (n *Node) NewSession() string {
	return fmt.Sprintf("%s;%d;%s", n.Host, uint32(time.Now().Unix()), rand.Text())
}

func (n *Node) origin() []*diam.AVP {
	return []*diam.AVP{Octets(avp.OriginHost, n.Host), Octets(avp.OriginRealm, n.Realm)}
}

// Request starts a request within a session. The host may be empty.
func (n *Node) Request(application, command uint32, session, realm, host string) Message {
	m := Message{diam.NewMessage(command, diam.RequestFlag|diam.ProxiableFlag, application, 0, 0, untyped)}
	m.With(Octets(avp.SessionID, session), Number(avp.AuthApplicationID, application)).With(n.origin()...).With(Octets(avp.DestinationRealm, realm))
	if host != "" {
		m.With(Octets(avp.DestinationHost, host))
	}
	return m
}

// Answer starts the answer to a request (RFC 6733 §6.2).
func (n *Node) Answer(request Message, result uint32) Message {
	a := Message{request.Answer(0)}
	a.Header.HopByHopID, a.Header.EndToEndID = request.Header.HopByHopID, request.Header.EndToEndID // The library would replace zeros.
	if result/1000 == 3 {
		a.Header.CommandFlags |= diam.ErrorFlag
	}
	if session := request.Text(avp.SessionID); session != "" {
		a.With(Octets(avp.SessionID, session))
	}
	a.With(Number(avp.ResultCode, result)).With(n.origin()...)
	for _, proxy := range request.AVP {
		if proxy.Code == avp.ProxyInfo && proxy.VendorID == 0 {
			a.With(Octets(avp.ProxyInfo, proxy.Data.Serialize()))
		}
	}
	return a
}

// Ask sends a request and returns the answer. It tries the destination host first if that is
// a peer, and then each other peer until one can deliver the request.
func (n *Node) Ask(ctx context.Context, request Message) (answer Message, err error) {
	var links []*link
	for i := range n.Peers {
		if l := n.links[i].Load(); l != nil && strings.EqualFold(l.host, request.Text(avp.DestinationHost)) {
			links = slices.Insert(links, 0, l)
		} else if l != nil {
			links = append(links, l)
		}
	}
	err = errors.New("no Diameter peer is connected")
	for _, l := range links {
		answer, err = l.ask(ctx, request)
		if err == nil && answer.Header.CommandFlags&diam.ErrorFlag == 0 {
			break
		} else if err != nil {
			request.Header.CommandFlags |= diam.RetransmittedFlag
		}
	}
	return answer, err
}

// expect sends a request, and returns an error unless the Result-Code is one of results.
func (n *Node) expect(ctx context.Context, request Message, results ...uint32) error {
	answer, err := n.Ask(ctx, request)
	if err == nil && !slices.Contains(results, answer.Result()) {
		return fmt.Errorf("%q has answered with result %d", answer.Text(avp.OriginHost), answer.Result())
	}
	return err
}
