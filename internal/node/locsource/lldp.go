package locsource

import (
	"context"
	"fmt"
	"reflect"
	"sync/atomic"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/daemon/task"
	"github.com/emsvc/emsvc/internal/node/follow"
	"github.com/emsvc/emsvc/internal/sys/lldp"
	"github.com/emsvc/emsvc/location"
)

const (
	// switchTimeout is how long a switch that ignores our LLDP frames may take to send one of its own.
	switchTimeout = 65 * time.Second
	// checkInterval is how often a listener sends what is due, and checks whether the switch's information has expired.
	checkInterval = 250 * time.Millisecond
)

// LLDP listens to the switch that a relay's uplink is connected to.
type LLDP struct {
	uplink  *follow.Setting[Uplink]
	report  atomic.Pointer[SwitchReport]
	changed func()
}

// Uplink is the interface to listen on. The zero value stands for none.
type Uplink struct {
	Ifindex int
	Address chain.MAC
	// Ask has the relay send LLDP-MED frames, because many switches give a location only to an endpoint that does.
	Ask bool
}

// SwitchReport is what is known of the uplink's switch.
type SwitchReport struct {
	Learned   lldp.Learned
	Heard     bool      // the switch is still heard, and not only remembered
	Contested bool      // more than one switch is heard
	Since     time.Time // when the uplink last changed
	Err       error     // why the relay cannot listen
}

// NewLLDP returns a source that starts from what an earlier process learned.
// It calls changed, which must not wait, when it learns another switch or location.
func NewLLDP(remembered lldp.Learned, changed func()) *LLDP {
	s := &LLDP{uplink: follow.New[Uplink](), changed: changed}
	s.report.Store(&SwitchReport{Learned: remembered, Since: time.Now()})
	return s
}

// SetUplink says where to listen.
func (s *LLDP) SetUplink(uplink Uplink) { s.uplink.Set(uplink) }

// Report returns the latest report.
func (s *LLDP) Report() SwitchReport { return *s.report.Load() }

// Task returns the task that listens.
func (s *LLDP) Task() task.Task {
	return task.Task{Name: "LLDP", Run: task.Loop(func(ctx context.Context) {
		last := s.Report()
		l := listener{source: s, learner: lldp.Learner{Learned: last.Learned}, since: last.Since}
		s.uplink.Run(ctx, l.run)
	})}
}

// listener is the state of the LLDP task, which lasts from one uplink to the next.
type listener struct {
	source  *LLDP
	learner lldp.Learner
	ifindex int
	since   time.Time
	err     error
}

// run listens on one uplink until ctx ends.
func (l *listener) run(ctx context.Context, uplink Uplink) {
	if uplink.Ifindex != l.ifindex {
		l.ifindex, l.since = uplink.Ifindex, time.Now()
		l.learner.Reset(l.since)
	}
	l.err = nil
	l.publish()
	if uplink.Ifindex == 0 {
		return
	}
	check := time.Tick(checkInterval)
	socket := l.open(ctx, check)
	if socket == nil {
		return
	}
	heard := make(chan lldp.Neighbour)
	task.Go(ctx, func() { // Serve closes the socket when ctx ends.
		socket.Serve(ctx, func(_ int, neighbour lldp.Neighbour) {
			select {
			case heard <- neighbour:
			case <-ctx.Done():
			}
		})
	})
	l.err = socket.Join(uplink.Ifindex)
	asker := lldp.Asker{Source: uplink.Address, Name: "emsvc-relay"}
	for ctx.Err() == nil {
		l.publish()
		if uplink.Ask {
			now := time.Now()
			socket.Send(uplink.Ifindex, asker.Due(now, l.learner.Confirmed(now)))
		}
		select {
		case <-ctx.Done():
		case <-check:
		case neighbour := <-heard:
			l.learner.Hear(time.Now(), neighbour)
		}
	}
}

// open tries to open the socket until it succeeds. It returns nil if ctx ends first.
func (l *listener) open(ctx context.Context, retry <-chan time.Time) *lldp.Socket {
	for {
		socket, err := lldp.Listen(l.ifindex)
		if err == nil {
			return socket
		}
		l.err = err
		l.publish()
		select {
		case <-ctx.Done():
			return nil
		case <-retry:
		}
	}
}

func (l *listener) publish() {
	now := time.Now()
	report := &SwitchReport{Learned: l.learner.Learned, Heard: l.learner.Confirmed(now), Contested: l.learner.Contested(now), Since: l.since, Err: l.err}
	previous := l.source.report.Swap(report)
	if !reflect.DeepEqual(previous.Learned, report.Learned) {
		l.source.changed()
	}
}

// Alarms returns what is wrong with the switch's location, given the one that is configured.
func (r SwitchReport) Alarms(now time.Time, configured location.Location) (alarms []string) {
	timedOut, located := now.Sub(r.Since) > switchTimeout, !r.Learned.Location.IsZero()
	if r.Err != nil {
		alarms = append(alarms, fmt.Sprintf("cannot listen for LLDP: %v; check that the daemon has CAP_NET_RAW", r.Err))
	}
	if r.Contested {
		alarms = append(alarms, "several switches are heard on the uplink, so no new switch's location is accepted: a device in between floods LLDP; connect the relay directly to its switch, or set [location]")
	}
	if timedOut && !located {
		alarms = append(alarms, "the uplink's switch gives no location by LLDP-MED: configure one on the switch port, or set [location]")
	}
	if timedOut && located && !r.Heard {
		alarms = append(alarms, fmt.Sprintf("switch %s is no longer heard: the location that it gave is kept; check that LLDP is enabled on the switch port, and that the relay has not moved", r.Learned.ID))
	}
	if r.Learned.Problem != "" {
		alarms = append(alarms, "in the switch's location, "+r.Learned.Problem+"; correct the LLDP-MED location on the switch")
	}
	if !r.Learned.Location.Contains(configured) {
		alarms = append(alarms, "[location] is used, but the switch says: "+r.Learned.Location.String()+"; correct whichever is wrong")
	}
	return alarms
}
