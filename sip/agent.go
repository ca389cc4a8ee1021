// Package sip is an emergency SIP user agent (RFC 6881), which places calls to a
// PSAP and takes its callbacks, or in a gateway takes the calls of phones.
//
// It uses sipgo's parser and transactions. The dialogs are its own: sipgo's give
// up after ten provisional answers, and cannot be saved.
package sip

import (
	"cmp"
	"context"
	"crypto/tls"
	"log/slog"
	"net/netip"
	"sync"

	"github.com/emsvc/emsvc/internal/sys/dscp"
	"github.com/emsvc/emsvc/internal/voip/sipdns"
	"github.com/emsvc/emsvc/internal/voip/sipnet"
)

// Config configures an [Agent].
type Config struct {
	// Listen is where UDP and TCP are taken, and ListenTLS, if it is valid, where TLS is. Port 0 picks one.
	Listen, ListenTLS netip.AddrPort
	// Advertise, if it is valid, is Listen as peers see it through a NAT. Port 0 is Listen's own.
	Advertise netip.AddrPort
	// TLS has the roots to check peers against, and our certificate if there is one. Nil is the system's roots.
	TLS *tls.Config
	// DNS servers are asked in place of the system's.
	DNS      []netip.AddrPort
	DSCP     uint8
	Provider Provider
	// CallbackDomain, if set, is asserted as the host at which callers can be reached, in place of this agent's address.
	CallbackDomain string
	// Callback is given each INVITE that starts a dialog, in a goroutine of its
	// own. It must return as soon as it has answered or refused.
	Callback func(*Incoming)
	// Message is given each text that is sent outside a call, in a
	// goroutine of its own. It returns 0 once the text is delivered.
	Message func(to Callee, text string) Refusal
	// Locate returns where the caller of a location token is now. Without it, no sip: location URI is sent.
	Locate func(token string) (Presence, bool)
	// LocationURL returns a location token's HTTP URL for a peer that knows us by an address, or "".
	LocationURL func(known netip.Addr, token string) string
	// Ready, if set, holds all requests back until it is closed, so that calls can be resumed first.
	Ready <-chan struct{}
	// Phones, if set, makes the peers phones, and is asked before each message of an address is read. A phone
	// cannot transfer a call, nor have anything sent to an address other than its own.
	Phones func(netip.Addr) bool
	// Trouble is told what the operator should know. It must not wait.
	Trouble func(kind Trouble, detail string)
	Log     *slog.Logger
}

// Trouble is something that made a call worse, or might.
type Trouble int

// The kinds of trouble. More may be added.
const (
	RouteFailed      Trouble = iota + 1 // and the next was tried
	AllRoutesFailed                     // and they are tried again
	LocationRefused                     // the PSAP did not take the location, or complained of it
	Unencrypted                         // TLS failed, and the call went without
	NoMedia                             // the PSAP answered without usable SDP
	MalformedMessage                    // it was dropped
)

// Agent is a user agent. It is safe for concurrent use.
type Agent struct {
	config        Config
	stack         *sipnet.Stack
	resolver      *sipdns.Resolver
	health        health
	subscriptions subscriptions
	// background is the hanging up that goes on after its call has returned.
	background counter
	ctx        context.Context
	stop       context.CancelFunc

	mu       sync.Mutex
	sessions map[dialogID]*session
	// inviting has our INVITEs that are under way, with no remote tag. Each is closed once its outcome is dealt with.
	inviting map[dialogID]chan struct{}
	unwatch  context.CancelFunc
}

// Listen starts an agent.
func Listen(config Config) (_ *Agent, err error) {
	config.Log = cmp.Or(config.Log, slog.New(slog.DiscardHandler))
	config.TLS = cmp.Or(config.TLS, new(tls.Config))
	if config.Trouble == nil {
		config.Trouble = func(Trouble, string) {}
	}
	a := &Agent{
		config: config, resolver: &sipdns.Resolver{Servers: config.DNS},
		sessions: map[dialogID]*session{}, inviting: map[dialogID]chan struct{}{}, unwatch: func() {},
	}
	a.stack, err = sipnet.Listen(sipnet.Config{
		Listen: config.Listen, ListenTLS: config.ListenTLS, TLS: config.TLS, DSCP: dscp.Code(config.DSCP), Serve: a.serve, Log: config.Log,
		Admit: config.Phones, Malformed: func() { config.Trouble(MalformedMessage, "") },
	})
	if err != nil {
		return nil, err
	}
	a.ctx, a.stop = context.WithCancel(context.Background())
	a.stack.Start()
	return a, nil
}

// Address returns where the agent listens for UDP and TCP.
func (a *Agent) Address() netip.AddrPort {
	return netip.AddrPortFrom(a.config.Listen.Addr(), a.stack.Port(sipnet.TCP))
}

// SetTLS replaces [Config.TLS], as after a certificate has been renewed. Connections that are open stay as they are.
func (a *Agent) SetTLS(config *tls.Config) { a.stack.SetTLS(cmp.Or(config, new(tls.Config))) }

// Shutdown waits, at most until ctx ends, for the calls that are being hung up, and closes the agent.
func (a *Agent) Shutdown(ctx context.Context) error {
	a.dismissSubscribers()
	select {
	case <-a.background.idle():
	case <-ctx.Done():
	}
	a.stop()
	return a.stack.Close()
}

// spawn runs what must be let finish, and must not take the process with it.
func (a *Agent) spawn(f func()) {
	a.background.add(1)
	go func() {
		defer a.background.add(-1)
		defer a.stack.Guard()
		f()
	}()
}

// counter is a [sync.WaitGroup] that may be added to while it is waited for.
type counter struct {
	mu      sync.Mutex
	n       int
	waiting chan struct{}
}

func (c *counter) add(n int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.n += n; c.n == 0 && c.waiting != nil {
		close(c.waiting)
		c.waiting = nil
	}
}

func (c *counter) idle() <-chan struct{} {
	c.mu.Lock()
	idle := cmp.Or(c.waiting, make(chan struct{}))
	c.waiting = idle
	c.mu.Unlock()
	c.add(0)
	return idle
}
