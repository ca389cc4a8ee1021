package node

import (
	"context"
	"time"

	"github.com/emsvc/emsvc/bpf"
	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/daemon/task"
	"github.com/emsvc/emsvc/internal/node/locsource"
	"github.com/emsvc/emsvc/internal/node/ports"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/plane/link"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
	"github.com/emsvc/emsvc/internal/plane/topology"
	"github.com/emsvc/emsvc/internal/sys/lldp"
	"github.com/emsvc/emsvc/internal/util/nowait"
)

// callFrames is how many up frames in one idle interval show that a call is in progress.
// The relays below send fewer than that by themselves.
const callFrames = 3

// relayRole is the [Role] of a relay.
type relayRole struct {
	registration registration
	directory    *connection.Directory // the PONA's latest, which outlasts the registration that brought it
	metrics      *metricsServer
	switchPort   uint16 // the last uplink port on which LLDP could be accepted

	pushed       uint64 // the datapath's count of up frames at the last idle tick
	carriesCalls nowait.Signal
}

func newRelayRole() *relayRole {
	return &relayRole{metrics: newMetricsServer(), carriesCalls: nowait.NewSignal()}
}

func (r *relayRole) tasks(n *Node) []task.Task {
	return []task.Task{
		{Name: "uplink carrier", Run: task.Loop(func(ctx context.Context) { pollCarrier(ctx, n, r.carriesCalls) })},
		n.beacons.Task(),
		n.lldp.Task(),
		r.metrics.task(n),
	}
}

// pollCarrier polls the uplink's carrier while the relay carries calls,
// because the kernel may delay the notification of a lost carrier by up to a second.
func pollCarrier(ctx context.Context, n *Node, carriesCalls nowait.Signal) {
	for carriesCalls.Await(ctx) {
		for range topology.IdleInterval / topology.TickInterval {
			if uplink := n.Snapshot().uplinkPort(); uplink != nil && uplink.Carrier {
				carrier, err := n.kernel.Carrier(uplink.Report.Name)
				if err == nil && !carrier {
					n.interfacesChanged.Raise()
				}
			}
			time.Sleep(topology.TickInterval)
		}
	}
}

func (r *relayRole) idle(l *loop) {
	pushed := l.node.datapath.Pushed()
	if pushed-r.pushed >= callFrames {
		r.carriesCalls.Raise()
	}
	r.pushed = pushed
}

func (*relayRole) uplink(l *loop) bpf.Uplink {
	to := l.route.Uplink
	p := l.ports.byNumber(to.Port)
	if p == nil {
		return bpf.Uplink{}
	}
	return bpf.Uplink{Exit: p.settings.Exit, NextHop: to.Address, VLAN: to.VLAN}
}

func (*relayRole) gatewayOwner(pinDir string) ports.Owner { return ports.RelayOwner(pinDir) }

func (r *relayRole) routerStarted(*loop) { r.registration = registration{} }

func (r *relayRole) afterTick(l *loop, now time.Time) { r.registration.tick(l, now) }

func (r *relayRole) hurried() bool { return r.registration.hurried() }

func (r *relayRole) portsChanged(*loop) { r.registration.current = false }

func (r *relayRole) receiveDown(l *loop, now time.Time, f chain.Frame) {
	r.registration.receive(now, f)
	if r.registration.registered {
		l.node.Locate(r.registration.positions)
	}
	if d := r.registration.directory; d != nil && d != r.directory {
		r.directory = d
		l.snapshotStale = true
	}
}

func (r *relayRole) completeSnapshot(_ *loop, s *Snapshot) { s.Directory = r.directory }

func (r *relayRole) snapshotPublished(l *loop, previous *Snapshot) {
	if previous != nil && previous.Directory != r.directory {
		l.node.beacons.Wake()
	}
	r.metrics.config.Set(l.console)
	l.node.lldp.SetUplink(r.lldpUplink(l))
}

// lldpUplink returns where to listen for LLDP: on a wired uplink, and nowhere else.
func (r *relayRole) lldpUplink(l *loop) locsource.Uplink {
	// A terminal can pose as an uplink when there is no other, but not as an authenticated one.
	if l.route.Trusted || l.fixed != nil || l.credentials == nil {
		r.switchPort = l.route.Uplink.Port
	}
	p := l.ports.byNumber(r.switchPort)
	if !l.lldp.on() || p == nil || !p.Carrier || p.Medium != chain.MediumEthernet {
		return locsource.Uplink{}
	}
	return locsource.Uplink{Ifindex: p.Index, Address: p.settings.Address, Ask: l.lldp == LLDPAsk}
}

func (r *relayRole) completeStatus(l *loop, now time.Time, s *Status) {
	reg := &r.registration
	s.Registered, s.Verified = reg.registered, reg.verified
	s.Ready = r.ready(l, now)
	s.Advertising = l.node.beacons.States()
	s.LocationCheck = reg.verdict()
	s.Test = reg.testStatus(now, PathTest(l.config.TestInterval))
	if l.lldp.on() && l.learned.ID != (lldp.ID{}) {
		s.Switch = &SwitchStatus{Learned: l.learned, Heard: l.node.lldp.Report().Heard}
	}
}

func (r *relayRole) ready(l *loop, now time.Time) bool {
	uplink, reg := l.ports.byNumber(l.route.Uplink.Port), &r.registration
	switch {
	case uplink == nil:
		return false
	case l.route.Rank == link.NoRank: // A static uplink is used even if no PONA is announced on it.
		return l.fixed != nil && uplink.Carrier && now.Sub(l.started) > settlingTime
	}
	confirmed := reg.registered && (reg.verified || l.credentials == nil)
	return confirmed || now.Sub(reg.liveSince) > settlingTime
}

func (r *relayRole) alarms(l *loop, now time.Time) []string {
	var alarms alarmList
	reg, enrolled := &r.registration, l.credentials != nil
	alarms.addIf(!enrolled, "NOT ENROLLED: calls work, but this relay's hops are unverified; run `pona enroll "+l.identity.Node.String()+"` and set key_file")
	if now.Sub(l.started) > settlingTime {
		live, hasUplink := l.route.Rank != link.NoRank, l.route.Uplink != topology.Peer{}
		shouldBeRegistered := live && now.Sub(reg.liveSince) > settlingTime
		alarms.addIf(!live && !hasUplink, "no uplink: no PONA has been heard; check the cable and that a PONA is running")
		alarms.addIf(!live && hasUplink, "no live uplink: the PONA is no longer heard, and calls still go to the last uplink; check the link and that the PONA is running")
		alarms.addIf(!reg.registered && enrolled && l.router.Counts.FalseAnnouncement > 0,
			"a PONA of another site is heard: check that key_file came from `pona enroll` on this site's PONA")
		alarms.addIf(shouldBeRegistered && !reg.registered, "the PONA has not confirmed this relay's locations: check the PONA's alarms, and that frames pass in both directions")
		alarms.addIf(shouldBeRegistered && enrolled && reg.registered && !reg.verified,
			"the PONA cannot verify this relay's hops: its key is revoked, or an upstream relay has no valid key; run `pona enroll` for that relay, and replace its key_file")
	}
	for _, finding := range reg.findings {
		alarms.add(locationCheck + finding)
	}
	alarms.add(l.node.beacons.Alarms()...)
	alarms.addIf(reg.testFails(now, PathTest(l.config.TestInterval)),
		"the health check fails: the PONA does not answer, so calls from here would not get through; check the PONA and each link on the path to it")
	alarms.addError("metrics are not served: ", r.metrics.problem(), "set console.listen to a free address of this machine")
	if l.lldp.on() {
		alarms.add(l.node.lldp.Report().Alarms(now, l.config.Location)...)
	}
	return alarms
}

// The remaining methods concern a PONA's secret, TAP device and paging, which a relay does not have.

func (*relayRole) open(*loop, platform) error { return nil }
func (*relayRole) secret() *sitekey.Secret    { return nil }
func (*relayRole) ownsInterface(int) bool     { return false }
func (*relayRole) beforeTick(*loop)           {}
