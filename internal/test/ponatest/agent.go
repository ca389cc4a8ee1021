package ponatest

import (
	"context"
	"crypto/tls"
	"net/netip"
	"slices"
	"time"

	"github.com/emsvc/emsvc/internal/pona"
	"github.com/emsvc/emsvc/internal/pona/call"
	"github.com/emsvc/emsvc/sip"
)

// agent is a PONA's SIP user agent. It reaches the simulated PSAP at once, unless its process is dead.
type agent struct {
	process  *process
	psap     *PSAP
	config   sip.Config
	callback func(call.Incoming)
	watched  []sip.Route // guarded by the PSAP's lock
}

func (run *process) listenSIP(c sip.Config, callback func(call.Incoming)) (pona.Agent, error) {
	run.agent = &agent{process: run, psap: run.machine.site.PSAP, config: c, callback: callback}
	return run.agent, nil
}

// request sends a call or a text, and waits until the PSAP has answered or ctx has ended.
func (a *agent) request(ctx context.Context, routes []sip.Route, e sip.Emergency, text string, m *mediaSession, observer sip.Observer) (*Call, error) {
	faults := &a.process.machine.Faults
	faults.panicIf(&faults.PanicInCall)
	var c *Call
	a.psap.locked(func() {
		c = a.psap.newCall()
		c.Emergency, c.Routes, c.Text, c.media, c.observer = e, routes, text, m, observer
	})
	tracker := observer.(sip.RouteObserver)
	tracker.Trying(routes[0])
	select {
	case <-c.answered:
		tracker.Tried("")
		return c, nil
	case <-c.ended:
		tracker.Tried("refused")
		return nil, sip.ErrHungUp
	case <-ctx.Done():
		if !a.process.dead.Load() {
			a.psap.locked(c.end)
		}
		return nil, ctx.Err()
	}
}

func (a *agent) Call(ctx context.Context, routes []sip.Route, e sip.Emergency, m sip.Media, observer sip.Observer) (call.Dialog, error) {
	c, err := a.request(ctx, routes, e, "", m.(*mediaSession), observer)
	if err != nil {
		return nil, err
	}
	return a.connect(c), nil
}

func (a *agent) Message(ctx context.Context, routes []sip.Route, e sip.Emergency, text string, observer sip.Observer) error {
	_, err := a.request(ctx, routes, e, text, nil, observer)
	return err
}

func (a *agent) Alert(ctx context.Context, routes []sip.Route, e sip.Emergency, alert sip.Alert, observer sip.Observer) error {
	return a.Message(ctx, routes, e, alert.Event, observer)
}

// connect starts the dialog and the speech of a call that has been answered.
func (a *agent) connect(c *Call) *dialog {
	d := &dialog{agent: a, call: c, done: make(chan struct{}), began: time.Now()}
	a.psap.locked(func() {
		d.media, d.observer = c.media, c.observer
		d.attach()
	})
	go c.speak()
	return d
}

func (a *agent) Resume(saved sip.Saved, _ []sip.Route, _ sip.Emergency, m sip.Media, observer sip.Observer) (call.Dialog, error) {
	d := &dialog{agent: a, media: m.(*mediaSession), observer: observer, done: make(chan struct{}), began: saved.Began}
	a.psap.locked(func() {
		d.call = a.psap.calls[slices.IndexFunc(a.psap.calls, func(c *Call) bool { return c.id == saved.Dialog.CallID })]
		d.displaced = saved.Dialog.Local != a.Address()
		if !d.displaced && d.call.dialog.agent.Address() == a.Address() { // The PSAP still sends to this address.
			d.attach()
		}
	})
	return d, nil
}

func (a *agent) Inform(_ context.Context, _ sip.Route, text string) error {
	faults := &a.process.machine.Faults
	faults.panicIf(&faults.PanicInInform)
	a.psap.locked(func() { a.psap.notices = append(a.psap.notices, text) })
	return nil
}

func (a *agent) CallbackURI(token string) string {
	faults := &a.process.machine.Faults
	faults.panicIf(&faults.PanicInCallbackURI)
	return "sip:" + token + "@" + a.Address().String()
}

func (a *agent) Watch(routes []sip.Route, _ time.Duration) {
	a.psap.locked(func() { a.watched = routes })
}

func (a *agent) Routes() (all []sip.RouteStatus) {
	a.psap.locked(func() {
		for _, route := range a.watched {
			status := sip.RouteStatus{URI: route.String(), Via: "udp:" + Trunk.String()}
			if a.psap.down {
				status = sip.RouteStatus{URI: route.String(), Problem: "no answer"}
			}
			all = append(all, status)
		}
	})
	return all
}

func (a *agent) Likely(routes []sip.Route) (_ sip.Route, problem string) {
	if locked(&a.psap.mu, func() bool { return a.psap.down }) {
		problem = "no answer"
	}
	return routes[0], problem
}

func (a *agent) Address() netip.AddrPort { return a.config.Listen }
func (a *agent) Provider() sip.Provider  { return a.config.Provider }

// The simulated agent has no subscriptions and no sockets, so these have nothing to do.

func (*agent) Moved(string)                   {}
func (*agent) SetTLS(*tls.Config)             {}
func (*agent) Shutdown(context.Context) error { return nil }

// dialog is one process's hold on an answered call. The PSAP's lock guards it.
type dialog struct {
	agent     *agent
	call      *Call
	media     *mediaSession
	observer  sip.Observer
	began     time.Time
	displaced bool
	done      chan struct{}
	err       error
}

// attach makes the PSAP send its requests and its RTP to this dialog. It needs the lock.
func (d *dialog) attach() {
	d.call.dialog, d.call.media, d.call.observer = d, d.media, d.observer
	d.media.call, d.displaced = d.call, false
}

// end needs the lock.
func (d *dialog) end(cause error) {
	if d.err == nil {
		d.err = cause
		close(d.done)
	}
}

// send runs f at the PSAP, and returns [sip.ErrGone] if the request cannot get there or the call is over.
func (d *dialog) send(f func(*Call)) error {
	return locked(&d.agent.psap.mu, func() error {
		if d.agent.process.dead.Load() || d.call.over || d.err != nil {
			return sip.ErrGone
		}
		f(d.call)
		return nil
	})
}

func (d *dialog) Hangup() {
	_ = d.send((*Call).end) // The call may be over already.
	d.Release()
}

func (d *dialog) Release() { d.agent.psap.locked(func() { d.end(sip.ErrHungUp) }) }

func (d *dialog) Reclaim(context.Context) error { return d.send(func(*Call) { d.attach() }) }

func (d *dialog) Relocate(e sip.Emergency) {
	_ = d.send(func(c *Call) { c.moves = append(c.moves, e) }) // The real one tells of no failure either.
}

func (d *dialog) Send(_ context.Context, text string) error {
	return d.send(func(c *Call) { c.received = append(c.received, text) })
}

func (d *dialog) Dialog() sip.Dialog    { return sip.Dialog{CallID: d.call.id, Local: d.agent.Address()} }
func (d *dialog) Save() sip.Saved       { return sip.Saved{Dialog: d.Dialog(), Began: d.began} }
func (d *dialog) Done() <-chan struct{} { return d.done }
func (d *dialog) Err() error            { return locked(&d.agent.psap.mu, func() error { return d.err }) }

func (d *dialog) Displaced() bool {
	return locked(&d.agent.psap.mu, func() bool { return d.displaced })
}
