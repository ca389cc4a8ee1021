package node

import (
	"context"
	"crypto/rand"
	"fmt"
	"maps"
	mathrand "math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/alerting/bulletin"
	"github.com/emsvc/emsvc/internal/alerting/flood"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/sys/ether"
)

const (
	alertBacklog = 512
	// settingLife is how long the alerts go by one look at the node.
	settingLife = 100 * time.Millisecond
)

// alerts have a goroutine and a socket of their own, and never hold the node's lock while they work.
type alerts struct {
	socket    *ether.Socket
	inbox     chan alertFrame
	woken     signal
	overflow  atomic.Uint64
	published atomic.Pointer[[]bulletin.Bulletin]
	located   atomic.Pointer[[]connection.PortPosition]
	uri       atomic.Pointer[string]
	view      atomic.Pointer[alertView]
	cache     alertCache
}

type alertFrame struct {
	ifindex int
	ether.Frame
}

// alertView is the alerts as they last were. It never changes.
type alertView struct {
	ports   map[uint16]flood.Showing
	counts  flood.Counts
	leftOut int
}

func (a *alerts) open(c Config) (err error) {
	a.inbox, a.woken = make(chan alertFrame, alertBacklog), newSignal()
	a.cache.open(c.StateDir)
	a.view.Store(new(alertView))
	a.uri.Store(new(string))
	if a.socket, err = ether.Sender(c.Ethertype); err == nil {
		a.socket.SetPriority(ether.Background)
	}
	return err
}

// Publish has a PONA send these alerts down, and withdraw all others. The most important come
// first, in case there are too many. It never waits, and the documents must not change afterwards.
func (n *Node) Publish(all []bulletin.Bulletin) {
	n.alerts.published.Store(new(slices.Clone(all)))
	n.alerts.woken.raise()
}

// ServeAlertsUnder tells access points the URI to which a station adds an alert's hash. It never waits.
func (n *Node) ServeAlertsUnder(uri string) {
	if *n.alerts.uri.Swap(&uri) != uri {
		n.alerts.woken.raise()
	}
}

// Locate tells the node where the PONA's database puts its ports, for the alerts. It never waits.
func (n *Node) Locate(positions []connection.PortPosition) {
	if was := n.alerts.located.Swap(&positions); was == nil || !slices.Equal(*was, positions) {
		n.alerts.woken.raise()
	}
}

func (a *alerts) receive(ifindex int, f ether.Frame) {
	select {
	case a.inbox <- alertFrame{ifindex, f}:
	default:
		a.overflow.Add(1)
	}
}

// spreadAlerts sleeps for as long as the site has never had an alert.
func (n *Node) spreadAlerts(ctx context.Context) {
	var seed [32]byte
	rand.Read(seed[:])
	a, f := &n.alerts, flood.NewNode(time.Now(), mathrand.NewChaCha8(seed))
	located := a.cache.restore(f, n.log)
	a.located.CompareAndSwap(nil, new(located))
	saving, stop := context.WithCancel(context.WithoutCancel(ctx))
	var saver sync.WaitGroup
	saver.Go(func() { a.cache.keepSaved(saving) })
	defer saver.Wait()
	defer stop()

	var setting alertSetting
	for due := time.NewTimer(0); ; {
		var frame *alertFrame
		select {
		case <-ctx.Done():
			a.cache.queue(f, located)
			return
		case received := <-a.inbox:
			frame = &received
		case <-a.woken:
			setting.taken = time.Time{}
		case <-due.C:
		}
		was := located
		if located = *a.located.Load(); time.Since(setting.taken) >= settingLife {
			setting = n.alertSetting(located)
			f.Set(setting.Setting)
		}
		if all := a.published.Swap(nil); all != nil {
			f.Publish(*all)
		}
		if frame != nil {
			f.Receive(time.Now(), setting.sender(frame), frame.Connection, frame.Payload)
		}
		for range len(a.inbox) { // pieces come in bursts
			frame := <-a.inbox
			f.Receive(time.Now(), setting.sender(&frame), frame.Connection, frame.Payload)
		}
		output := f.Tick(time.Now())
		for _, out := range output.Frames {
			a.send(setting, out)
		}
		view := viewOf(f, setting)
		if view.differs(a.view.Swap(view)) {
			n.advertiseAlerts(view)
		}
		if output.Changed || !slices.Equal(was, located) {
			a.cache.queue(f, located)
		}
		if due.Stop(); !output.Next.IsZero() {
			due.Reset(time.Until(output.Next))
		}
	}
}

func (a *alerts) send(s alertSetting, f flood.Frame) {
	if exit, ok := s.exits[f.To.Port]; ok {
		// What is lost is asked for again.
		_ = a.socket.Send(exit.Ifindex, ether.Frame{
			Destination: f.To.Address, Source: exit.Address, VLAN: f.To.VLAN,
			Frame: chain.Frame{Kind: chain.Link, Connection: f.ID, Payload: f.Payload},
		})
	}
}

func viewOf(f *flood.Node, s alertSetting) *alertView {
	view := &alertView{ports: map[uint16]flood.Showing{}, counts: f.Counts(), leftOut: f.LeftOut()}
	for _, p := range s.Ports {
		view.ports[uint16(p.Number)] = f.Showing(p.Number)
	}
	return view
}

func (v *alertView) differs(was *alertView) bool {
	return !maps.EqualFunc(v.ports, was.ports, func(a, b flood.Showing) bool { return a.URI == b.URI && slices.Equal(a.Alerts, b.Alerts) })
}

// advertiseAlerts puts each port's alerts in its beacons, if it has any.
func (n *Node) advertiseAlerts(view *alertView) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, p := range n.ports {
		showing := view.ports[p.report.Number]
		var identifiers [][8]byte
		for _, shown := range showing.Alerts {
			identifiers = append(identifiers, shown.Identifier)
		}
		n.announceAlerts(p.name, identifiers, showing.URI)
	}
}

func (a *alerts) describe(p *PortStatus) {
	on := a.view.Load().ports[p.Number]
	for _, b := range on.Alerts {
		p.Alerts = append(p.Alerts, b.ID)
	}
	p.AlertCounter = on.Counter
}

func (a *alerts) count(counters map[string]uint64) {
	c := a.view.Load().counts
	counters["alert_pieces_sent"], counters["alert_pieces_fetched"] = c.Sent, c.Fetched
	counters["false_alert"], counters["excess_alert"] = c.False, c.Excess+a.overflow.Load()
	counters["link_malformed"] += c.Malformed
}

func (a *alerts) alarms(raise func(bool, string)) {
	leftOut := a.view.Load().leftOut
	raise(leftOut > 0, fmt.Sprintf("%d alerts are NOT SENT: the limits are %d alerts, %d MB for one and %d MB for all",
		leftOut, bulletin.MaxActive, bulletin.MaxDocument>>20, bulletin.MaxTotal>>20))
	raise(a.cache.failing.Load(), "cannot write to "+a.cache.dir+": after a restart, alerts must be fetched again")
}
