package sip

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"log/slog"
	"net"
	"net/netip"
	"testing"

	sipmsg "github.com/emiago/sipgo/sip"

	"github.com/emsvc/emsvc/internal/test/testenv"
	"github.com/emsvc/emsvc/internal/util/nowait"
)

// caller is an agent on loopback that is also its own Observer and Media. It sends no real media.
type caller struct {
	*Agent
	t         testing.TB
	emergency Emergency
	steps     chan Progress
	texts     chan string
	// callbacks ring until they are cancelled, and are then passed on.
	callbacks chan *Incoming
	// panics receives the log line of each panic that the agent has recovered.
	panics chan string
}

func newCaller(t testing.TB) *caller {
	c := &caller{
		t: t, emergency: Emergency{Service: "urn:service:sos", Token: "token"},
		steps: make(chan Progress, 64), texts: make(chan string, 64), callbacks: make(chan *Incoming, 64), panics: make(chan string, 64),
	}
	c.emergency.Place.Country = "US"
	names, err := net.ListenPacket("udp", "127.0.0.1:0")
	testenv.Check(t, err)
	testenv.DNS(t, names, "")
	c.Agent, err = Listen(Config{
		Listen: netip.MustParseAddrPort("127.0.0.1:0"), DNS: []netip.AddrPort{names.LocalAddr().(*net.UDPAddr).AddrPort()},
		Callback: c.ring, Log: slog.New(slog.NewTextHandler(c, &slog.HandlerOptions{Level: slog.LevelError})),
	})
	testenv.Check(t, err)
	t.Cleanup(func() { testenv.Check(t, c.Shutdown(t.Context())) })
	return c
}

func (c *caller) ring(in *Incoming) {
	if in.TakeUp(c.emergency, c, c) != nil {
		return
	}
	in.Ring()
	if in.User == "answers" {
		_, _ = in.Answer() // the peer sees the outcome
		return
	}
	<-in.Cancelled()
	nowait.Send(c.callbacks, in)
}

func (c *caller) Write(line []byte) (int, error) {
	nowait.Send(c.panics, string(line))
	return len(line), nil
}

func (c *caller) Progress(step Progress) { nowait.Send(c.steps, step) }
func (c *caller) Message(text string)    { nowait.Send(c.texts, text) }
func (c *caller) NewLeg(LegOptions) Leg  { return fakeLeg{} }

func (c *caller) ResumeLeg(json.RawMessage, netip.Addr) (Leg, error) { return fakeLeg{}, nil }

func (c *caller) await(step Progress) {
	c.t.Helper()
	for receive(c.t, "progress", c.steps) != step {
		continue
	}
}

func (c *caller) routes(peers ...*peer) (routes []Route) {
	for _, p := range peers {
		route, err := ParseRoute(p.uri())
		testenv.Check(c.t, err)
		routes = append(routes, route)
	}
	return routes
}

// dial starts a call, and returns a function that waits for its answer.
func (c *caller) dial(peers ...*peer) func() *Call { return c.dialWith(c, c.routes(peers...)) }

func (c *caller) dialWith(media Media, routes []Route) func() *Call {
	answered := make(chan *Call, 1)
	ctx, cancel := context.WithCancel(context.Background())
	c.t.Cleanup(cancel)
	go func() {
		if call, err := c.Call(ctx, routes, c.emergency, media, c); err == nil {
			answered <- call
		}
	}()
	return func() *Call { return receive(c.t, "the answer", answered) }
}

func (c *caller) connect(p *peer, lines ...string) (*Call, *sipmsg.Request) {
	answered := c.dial(p)
	invite := p.next(sipmsg.INVITE)
	p.send(p.response(invite, 200, append(lines, peerSDP)...))
	p.next(sipmsg.ACK)
	return answered(), invite
}

// hangUp ends a call, which shows that it was up at both ends. It checks that no session remains.
func (c *caller) hangUp(call *Call, p *peer) {
	c.t.Helper()
	testenv.Check(c.t, call.Err())
	call.Hangup()
	p.send(p.response(p.next(sipmsg.BYE), 200))
	testenv.Eventually(c.t, "the dialogs are forgotten", func() bool {
		c.mu.Lock()
		defer c.mu.Unlock()
		return len(c.sessions) == 0
	})
}

type fakeLeg struct{}

func (fakeLeg) Offer() []byte                         { return []byte("v=0\r\n") }
func (l fakeLeg) Description() []byte                 { return l.Offer() }
func (l fakeLeg) Answer(offer []byte) ([]byte, error) { return l.Offer(), l.Accept(offer) }
func (l fakeLeg) Renew() []byte                       { return l.Offer() }
func (fakeLeg) Save() json.RawMessage                 { return json.RawMessage("{}") }
func (fakeLeg) Use()                                  {}
func (fakeLeg) Drop()                                 {}

func (fakeLeg) Accept(answer []byte) error {
	if !bytes.HasPrefix(answer, []byte("v=0")) {
		return errors.New("no SDP")
	}
	return nil
}
