package node

import (
	"context"
	"errors"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/emsvc/emsvc/bpf"
	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/alerting/bulletin"
	"github.com/emsvc/emsvc/internal/daemon/task"
	"github.com/emsvc/emsvc/internal/node/ports/portstest"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
	"github.com/emsvc/emsvc/internal/plane/topology"
	"github.com/emsvc/emsvc/internal/test/testenv"
)

func TestEachRoleGivesTheDatapathItsUplink(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := startSite(t)
		if got := s.ponaMachine.settings().Uplink.Exit.Ifindex; got != tapIfindex || !s.pona.Status().Ready {
			t.Errorf("the PONA's uplink is interface %d, and its status is %+v", got, s.pona.Status())
		}
		uplink := s.relayMachine.settings().Uplink
		if want := (chain.MAC{2, 0, 0, 0, 0, byte(10 + uplink.Exit.Ifindex)}); uplink.NextHop != want {
			t.Errorf("the relay's next hop is %s, not %s", uplink.NextHop, want)
		}
		trusted, _ := s.relayMachine.Trusted()
		if trusted[bpf.Neighbour{Ifindex: uplink.Exit.Ifindex, Address: uplink.NextHop}] != s.pona.Address() {
			t.Errorf("the relay's datapath trusts %v", trusted)
		}
	})
}

func TestASlowKernelRaisesAnAlarmWhileRoutingGoesOn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := startSite(t)
		resume := s.relayMachine.Stall()
		defer resume()
		s.relayMachine.SetLinks(append(cabledLinks(), portstest.NIC("eth2", 3))...)
		await(t, slowKernelAfter+time.Second, "the alarm", func() bool { return hasAlarm(s.relay, slowKernelAlarm) })
		s.expectFailover(t)

		resume()
		await(t, 0, "the new port", func() bool { return s.relayMachine.Attached(3) })
		if hasAlarm(s.relay, slowKernelAlarm) {
			t.Error("the alarm outlasts its cause")
		}
	})
}

// stallingDetach is a datapath whose DetachPort waits until proceed is closed.
type stallingDetach struct {
	*machine
	proceed chan struct{}
}

func (d stallingDetach) DetachPort(ifindex int) error {
	<-d.proceed
	return d.machine.DetachPort(ifindex)
}

func TestAFailoverDoesNotWaitForTheRemovalOfThePortThatFailed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m, above := newMachine(t, cabledLinks()...), newMachine(t, portstest.NIC("eth0", 11), portstest.NIC("eth1", 12))
		connect(m, 1, above, 11)
		connect(m, 2, above, 12)
		relay, proceed := m.openRelay(), make(chan struct{})
		resume := sync.OnceFunc(func() { close(proceed) })
		defer resume()
		relay.datapath = stallingDetach{m, proceed}
		run(t, above.openPONA())
		run(t, relay)
		await(t, 5*time.Second, "trust on both ports", func() bool {
			trusted, _ := m.Trusted()
			return len(trusted) == 2 && relay.Snapshot().Route.Standby.Port != 0
		})

		other := 3 - m.settings().Uplink.Exit.Ifindex
		m.SetLinks(cabledLinks()[other-1])
		await(t, 0, "the other uplink", func() bool { return m.settings().Uplink.Exit.Ifindex == other })
		if trusted, _ := m.Trusted(); len(trusted) != 1 {
			t.Errorf("the datapath trusts %v", trusted)
		}
		if installed, _ := m.Ports(); len(installed) != 2 {
			t.Errorf("a port that is still attached has left the maps, which have %+v", installed)
		}

		resume()
		synctest.Wait()
		if installed, _ := m.Ports(); len(installed) != 1 || m.Attached(3-other) {
			t.Errorf("the port is still attached, or the maps have %+v", installed)
		}
	})
}

func TestAFailoverDoesNotWaitForARemovalThatIsUnderWay(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := newMachine(t, append(cabledLinks(), portstest.NIC("eth2", 3))...)
		above := newMachine(t, portstest.NIC("eth0", 11), portstest.NIC("eth1", 12))
		connect(m, 1, above, 11)
		connect(m, 2, above, 12)
		relay, proceed := m.openRelay(), make(chan struct{})
		defer close(proceed)
		relay.datapath = stallingDetach{m, proceed}
		run(t, above.openPONA())
		run(t, relay)
		m.SetLinks(cabledLinks()...)
		await(t, slowKernelAfter+time.Second, "the alarm", func() bool { return hasAlarm(relay, slowKernelAlarm) })
		site{relayMachine: m}.expectFailover(t)
	})
}

// stallingAttach is a datapath whose Attach waits until proceed is closed.
type stallingAttach struct {
	*machine
	proceed chan struct{}
}

func (d stallingAttach) Attach(ifindex int, xdp bool) error {
	<-d.proceed
	return d.machine.Attach(ifindex, xdp)
}

func TestAPortIsListedOnlyOnceItIsAttached(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := newMachine(t, portstest.NIC("eth0", 1))
		relay, proceed := m.openRelay(), make(chan struct{})
		relay.datapath = stallingAttach{m, proceed}
		run(t, relay)
		m.SetLinks(cabledLinks()...)
		synctest.Wait()
		if listed := relay.Status().Ports; len(listed) != 1 {
			t.Errorf("the status lists %+v", listed)
		}
		close(proceed)
		await(t, 0, "the new port", func() bool { return len(relay.Status().Ports) == 2 })
	})
}

func TestARenamedInterfaceIsRemovedBeforeItIsAddedAgain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := newMachine(t, portstest.NIC("eth0", 1))
		relay, proceed := m.openRelay(), make(chan struct{})
		relay.datapath = stallingDetach{m, proceed}
		run(t, relay)
		m.SetLinks(portstest.NIC("eth9", 1))
		await(t, slowKernelAfter+time.Second, "the alarm", func() bool { return hasAlarm(relay, slowKernelAlarm) })
		close(proceed)
		synctest.Wait()
		installed, _ := m.Ports()
		status := relay.Status().Ports[0]
		if len(installed) != 1 || installed[0].Hop.Port != status.Number || status.Name != "eth9" || !status.Up || !m.Attached(1) {
			t.Errorf("the datapath has %+v, and the status %+v", installed, status)
		}
	})
}

func TestAReloadCountsOnlyOnceItsPortsAreAttached(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := startSite(t, portstest.NIC("lan0", 3))
		resume := s.relayMachine.Stall()
		defer resume()
		s.relayMachine.SetLinks(append(cabledLinks(), portstest.NIC("lan0", 3))...) // This starts a scan under the old configuration.
		synctest.Wait()
		c := s.relayMachine.relayConfig()
		c.Ports, c.Priority = []string{"eth*", "lan0"}, 7
		s.relay.ReloadRelay(c)
		s.relay.Reloaded(nil)
		if s.relay.Status().Counters["reloads"] != 0 || s.relayMachine.settings().Priority == 7 {
			t.Error("the reload took effect without its ports")
		}
		resume()
		await(t, 0, "the reload", func() bool { return s.relay.Status().Counters["reloads"] == 1 })
		if !s.relayMachine.Attached(3) || s.relayMachine.settings().Priority != 7 {
			t.Errorf("the reload is counted, but the datapath has %+v", s.relayMachine.settings())
		}
	})
}

func TestNewKeysDoNotWaitForTheKernel(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := startSite(t)
		defer s.ponaMachine.Stall()()
		stolen := chain.MAC{2, 9, 9, 9, 9, 9}
		s.pona.SetKeyring(Keyring{Secret: siteSecret, Hop: 2, Revocations: []sitekey.Revocation{siteSecret.Revoke(stolen, 1)}})
		if got := s.ponaMachine.settings(); got.Key.Number != 2 || got.Previous.Number != 1 || !s.pona.Revoked().Has(stolen, 1) {
			t.Errorf("the datapath has %+v, and the revocations are %v", got, s.pona.Revoked())
		}
		await(t, 10*time.Second, "the revocation at the relay", func() bool { return s.relay.Revoked().Has(stolen, 1) })
	})
}

func TestACrashedAlertRelayIsRestartedWhileRoutingGoesOn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := startSite(t)
		s.ponaMachine.crashAlerts.Store(true)
		s.pona.Publish([]bulletin.Bulletin{{ID: "flood", Document: []byte("<alert/>")}})
		await(t, 5*time.Second, "the alarm", func() bool { return hasAlarm(s.pona, `task "alert relay" has crashed`) })
		s.expectFailover(t)
		await(t, time.Minute, "the alert at the relay", func() bool { return s.relay.Status().Counters["alert_pieces_fetched"] > 0 })
	})
}

func TestRunReturnsACriticalTasksError(t *testing.T) {
	broken := errors.New("broken")
	for name, start := range map[string]func(*machine) []task.Task{
		"the node's own task": func(m *machine) []task.Task {
			m.watchErr <- broken
			return nil
		},
		"the daemon's task": func(*machine) []task.Task {
			return []task.Task{{Name: "vital", Critical: true, Run: func(context.Context) error { return broken }}}
		},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				m := newMachine(t, cabledLinks()...)
				relay := m.openRelay()
				if err := relay.Run(t.Context(), start(m)...); !errors.Is(err, broken) {
					t.Errorf("Run returned %v", err)
				}
				if len(relay.Status().Ports) != 2 {
					t.Error("a node that has stopped has no status")
				}
			})
		})
	}
}

// A method that waited would deadlock the bubble.
func TestWhatACallUsesDoesNotWaitForTheEventLoop(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		pona := run(t, newMachine(t, cabledLinks()...).openPONA())
		keys, err := connection.NewKeys(siteSecret.Keys().Sealing)
		testenv.Check(t, err)
		release := make(chan struct{})
		go pona.call(func(*loop) { <-release })
		synctest.Wait()

		for range topology.MaxPageQueue + 1 {
			pona.Page(keys)
			pona.Drain(true)
			pona.Publish(nil)
			pona.ServeAlertsUnder("https://pona.example/alerts/")
			pona.Locate(nil)
		}
		if pona.Revoked().Has(pona.Address(), 1) {
			t.Error("the PONA's own key is revoked")
		}
		close(release)
		synctest.Wait()
		if s := pona.Status(); !s.Draining || s.Counters["excess_page"] != 1 {
			t.Errorf("the requests were not taken up: %+v", s)
		}
	})
}

func TestASnapshotDoesNotChange(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := startSite(t)
		before := s.relay.Snapshot()
		uplink, neighbours := before.Route.Uplink, slices.Clone(before.Neighbours)
		s.expectFailover(t)
		if before.Route.Uplink != uplink || !slices.Equal(before.Neighbours, neighbours) || s.relay.Snapshot().Route.Uplink == uplink {
			t.Errorf("the old snapshot has %+v, and the new one %+v", before.Route, s.relay.Snapshot().Route)
		}
	})
}

func TestTheUplinkIsSavedAtOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := startSite(t)
		s.expectFailover(t)
		memory, err := memoryFormat.Read(memoryPath(s.relayMachine.config))
		testenv.Check(t, err)
		if want := s.relay.Snapshot().Route.Uplink; memory.Uplink != want || RememberedAddress(s.relayMachine.config) != s.relay.Address() {
			t.Errorf("the saved uplink is %+v, not %+v, or the address is not saved", memory.Uplink, want)
		}
	})
}
