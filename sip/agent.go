package sip

import (
	"cmp"
	"context"
	"crypto/tls"
	"log/slog"
	"net/netip"
	"sync"
	"time"

	"github.com/emsvc/emsvc/internal/daemon/task"
	"github.com/emsvc/emsvc/internal/sys/dscp"
	"github.com/emsvc/emsvc/internal/voip/sipdns"
	"github.com/emsvc/emsvc/internal/voip/sipnet"
)

// Config configures an [Agent].
type Config struct {
	// Listen is the local address for UDP and TCP, and is required. ListenTLS, if it is valid, is the local address for
	// TLS. Port 0 picks a free port.
	Listen, ListenTLS netip.AddrPort
	// Advertise, if it is valid, is the address at which peers reach Listen through a NAT. Port 0 means Listen's port.
	Advertise netip.AddrPort
	// TLS holds the roots that peers are verified against, and the agent's certificate if it has one. Nil means the
	// system's roots.
	TLS *tls.Config
	// DNS lists servers to query instead of the system's.
	DNS      []netip.AddrPort
	DSCP     uint8
	Provider Provider
	// CallbackDomain, if set, replaces the agent's address as the host of the callback URI in P-Asserted-Identity.
	CallbackDomain string
	// Callback is called for each INVITE that starts a dialog, in a goroutine of its own. It must return as soon as it
	// has answered or refused the call.
	Callback func(*Incoming)
	// Message is called for each text that arrives outside a call, in a goroutine of its own. It returns 0 once it has
	// delivered the text.
	Message func(to Callee, text string) Refusal
	// Locate returns the current location of the caller that a location token identifies. If Locate is nil, no sip:
	// location URI is sent.
	Locate func(token string) (Presence, bool)
	// LocationURL returns the HTTP URL of a location token, or "" if there is none. known is the agent's address as the
	// peer sees it.
	LocationURL func(known netip.Addr, token string) string
	// Ready, if set, delays all incoming requests until it is closed, so that saved calls can be resumed first.
	Ready <-chan struct{}
	// Phones, if set, says that the peers are phones and not PSAPs. It is called with the source address of each
	// message, and the message is dropped if it returns false. A phone cannot transfer a call, or have anything sent to
	// an address other than its own.
	Phones func(netip.Addr) bool
	// Trouble is called for each problem that the operator should know about. It must not block.
	Trouble func(kind Trouble, detail string)
	Log     *slog.Logger
}

// Trouble is a kind of problem that has degraded a call, or might.
type Trouble int

// The kinds of trouble. More may be added.
const (
	RouteFailed      Trouble = iota + 1 // A route failed, and the next was tried.
	AllRoutesFailed                     // Every route failed, and they are tried again.
	LocationRefused                     // The PSAP rejected the location, or reported an error in it.
	Unencrypted                         // TLS failed, and the call was made without it.
	NoMedia                             // The PSAP answered without usable SDP.
	MalformedMessage                    // A malformed message was dropped.
	Crashed                             // A goroutine of the agent panicked. Its stack trace is in the log.
)

// Agent is a SIP user agent. It is safe for concurrent use.
type Agent struct {
	config        Config
	stack         *sipnet.Stack
	resolver      *sipdns.Resolver
	health        health
	subscriptions subscriptions
	// background counts the goroutines that Shutdown waits for, such as those that send a BYE.
	background counter
	ctx        context.Context
	stop       context.CancelFunc

	mu       sync.Mutex
	sessions map[dialogID]*session
	// inviting holds the outgoing INVITEs in progress, keyed without a remote tag. Each channel is closed once the
	// INVITE's outcome has been processed.
	inviting map[dialogID]chan struct{}
	unwatch  context.CancelFunc
}

// Listen starts an agent.
func Listen(config Config) (_ *Agent, err error) {
	config.Log = cmp.Or(config.Log, slog.New(slog.DiscardHandler))
	config.TLS = cmp.Or(config.TLS, new(tls.Config))
	config.Trouble = guardedTrouble(config.Trouble, config.Log)
	a := &Agent{
		config: config, sessions: map[dialogID]*session{}, inviting: map[dialogID]chan struct{}{}, unwatch: func() {},
	}
	a.resolver = &sipdns.Resolver{Servers: config.DNS, Crashed: func(crash *task.Panic) { a.stack.ReportCrash("DNS lookup", crash) }}
	a.stack, err = sipnet.Listen(sipnet.Config{
		Listen: config.Listen, ListenTLS: config.ListenTLS, TLS: config.TLS, DSCP: dscp.Code(config.DSCP), Serve: a.serve, Log: config.Log,
		Admit:     config.Phones,
		Malformed: func() { config.Trouble(MalformedMessage, "") },
		Crashed:   func(detail string) { config.Trouble(Crashed, detail) },
	})
	if err != nil {
		return nil, err
	}
	a.ctx, a.stop = context.WithCancel(context.Background())
	a.stack.Start()
	return a, nil
}

// guardedTrouble wraps [Config.Trouble], which may be nil. Trouble is also called while the
// agent recovers from a panic, and a second panic at that point would end the process.
func guardedTrouble(trouble func(Trouble, string), log *slog.Logger) func(Trouble, string) {
	if trouble == nil {
		return func(Trouble, string) {}
	}
	return func(kind Trouble, detail string) {
		crash := task.Recover(func() { trouble(kind, detail) })
		if crash != nil {
			log.Error("a task has crashed", "task", "SIP trouble report", "panic", crash.Value, "stack", crash.Stack)
		}
	}
}

// Address returns where the agent listens for UDP and TCP.
func (a *Agent) Address() netip.AddrPort {
	return netip.AddrPortFrom(a.config.Listen.Addr(), a.stack.Port(sipnet.TCP))
}

// SetTLS replaces [Config.TLS], for example after a certificate has been renewed. Open connections are not affected.
func (a *Agent) SetTLS(config *tls.Config) { a.stack.SetTLS(cmp.Or(config, new(tls.Config))) }

// Shutdown waits until the calls that are being hung up have ended, or until ctx ends. It then closes the agent.
func (a *Agent) Shutdown(ctx context.Context) error {
	a.terminateSubscriptions()
	select {
	case <-a.background.idle():
	case <-ctx.Done():
	}
	a.stop()
	return a.stack.Close()
}

// spawn runs a piece of a dialog's work in a goroutine that [Agent.Shutdown] waits for. A panic ends only that goroutine.
func (a *Agent) spawn(f func()) {
	a.background.add(1)
	go func() {
		defer a.background.add(-1)
		a.stack.Confine(dialogTask, f)
	}()
}

// afterFunc is [time.AfterFunc] for a dialog's timers. A panic ends only the timer's goroutine.
func (a *Agent) afterFunc(d time.Duration, f func()) *time.Timer {
	return time.AfterFunc(d, func() { a.stack.Confine(dialogTask, f) })
}

// dialogTask names the goroutines of a dialog in reports of a panic.
const dialogTask = "SIP dialog"

// counter is like a [sync.WaitGroup], but may be incremented while another goroutine waits for it.
type counter struct {
	mu      sync.Mutex
	n       int
	waiting chan struct{}
}

func (c *counter) add(n int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.n += n
	if c.n == 0 && c.waiting != nil {
		close(c.waiting)
		c.waiting = nil
	}
}

// idle returns a channel that is closed when the count is zero.
func (c *counter) idle() <-chan struct{} {
	c.mu.Lock()
	defer c.mu.Unlock()
	idle := cmp.Or(c.waiting, make(chan struct{}))
	if c.n == 0 {
		close(idle)
	} else {
		c.waiting = idle
	}
	return idle
}
