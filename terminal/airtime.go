package terminal

import (
	"context"
	"errors"
	"syscall"
	"time"

	"github.com/emsvc/emsvc/internal/daemon/task"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/wifi/airtime"
	"github.com/emsvc/emsvc/internal/wifi/nl80211"
)

// airtimeDemand returns the airtime reservation that the call needs from its access point. It is zero unless the call is
// on Wi-Fi.
func (p *phone) airtimeDemand() (demand airtime.Demand) {
	ifindex, inCall := p.inUse()
	a, attached := p.finder.netInterface(ifindex)
	if !inCall || !attached || demand.BSSID.UnmarshalText([]byte(p.inputs.observations[ifindex].bssid)) != nil {
		return airtime.Demand{}
	}
	demand.Ifindex, demand.Station, demand.Association, demand.Precedence = ifindex, a.address, a.linkEpoch, airtime.EmergencyCall
	switch request := p.call.request; {
	case request == nil:
	case request.Type == connection.Post, !p.call.emitted[Calling]: // only the PONA knows whether 933 is a test
		return airtime.Demand{}
	case p.call.test: // a test must not displace another station
		demand.Precedence = airtime.Routine
	}
	return demand
}

// airtimeRequester asks the access point to reserve airtime. It runs in its own goroutine, and the call goes on
// whatever the answer is.
type airtimeRequester struct {
	*Terminal
	claim  airtime.Claim
	open   func() (*nl80211.Conn, error)
	kernel *nl80211.Conn // opened for the first call on Wi-Fi
}

// superviseAirtimeRequests runs the requester as an optional task, until ctx ends. A panic in the requester,
// or in the goroutine that reads nl80211's events, is logged and restarts the requester, and so stops no call.
func (t *Terminal) superviseAirtimeRequests(ctx context.Context, open func(context.Context) (*nl80211.Conn, error)) {
	run := func(ctx context.Context) {
		c := airtimeRequester{Terminal: t, open: func() (*nl80211.Conn, error) { return open(ctx) }}
		c.run(ctx)
	}
	// Only a critical task could make Run return an error.
	_ = task.NewSupervisor(t.config.Log).Run(ctx, task.Task{Name: "airtime", Run: task.Loop(run)})
}

func (c *airtimeRequester) run(ctx context.Context) {
	t := c.Terminal
	defer func() {
		if c.kernel != nil {
			c.kernel.Close()
		}
	}()
	t.observed.Raise() // After a restart, a call may be in progress.
	for {
		var (
			due    <-chan time.Time
			events <-chan nl80211.Event
		)
		if c.claim.Demand() != (airtime.Demand{}) {
			due, events = time.After(time.Until(c.claim.Due())), c.kernel.Events()
		}
		select {
		case <-ctx.Done():
			c.change(airtime.Demand{})
			return
		case <-t.observed:
			var demand airtime.Demand
			t.locked(func() { demand = t.phone.airtimeDemand() })
			c.change(demand)
		case <-due:
			c.ask()
		case event := <-events:
			if f, err := airtime.Decode(event.Frame); err == nil && c.claim.Hear(f) {
				t.config.Log.Debug("airtime", "bssid", f.From, "granted", c.claim.Granted(), "code", f.Code)
			}
		}
	}
}

func (c *airtimeRequester) change(demand airtime.Demand) {
	if c.kernel == nil && demand != (airtime.Demand{}) {
		var err error
		c.kernel, err = c.open()
		if err != nil {
			c.config.Log.Debug("cannot ask for airtime", "error", err)
			return
		}
	}
	ifindex := c.claim.Demand().Ifindex
	if release, send := c.claim.Change(demand); send {
		_ = c.kernel.Send(ifindex, release.Encode()) // after a roam it fails, and the stream has ended anyway
	}
}

func (c *airtimeRequester) ask() {
	ifindex := c.claim.Demand().Ifindex
	var problems []error
	for _, action := range []airtime.Action{airtime.Response, airtime.Delete} {
		if err := c.kernel.Listen(ifindex, airtime.Category, byte(action)); !errors.Is(err, syscall.EALREADY) {
			problems = append(problems, err)
		}
	}
	if err := errors.Join(append(problems, c.kernel.Send(ifindex, c.claim.Ask(time.Now()).Encode()))...); err != nil {
		c.config.Log.Debug("cannot ask for airtime", "error", err)
	}
}
