package e2e

import (
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"

	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/internal/node"
)

// line is a terminal, two relays and a PONA.
type line struct {
	top
	lower, upper *lab.Daemon
	caller       lab.Port
}

func newLine(s *lab.Site, settings string) line {
	l := line{top: newTop(s)}
	upper := s.Host("upper")
	lower := s.Host("lower")
	s.Cable(upper, "up", l.Host, "eth1")
	s.Cable(lower, "up", upper, "down")
	l.caller, _ = s.Cable(s.Host("terminal"), "eth0", lower, "down")
	l.upper, l.lower = upper.Relay(l.Daemon, "ports = [\"*\"]\n"+settings), lower.Relay(l.Daemon, room("301", settings))
	l.lower.Await("is verified", isVerified)
	return l
}

func expectNoLoss(meter *lab.Meter, what string, event func()) {
	up, down := meter.During(10, event)
	lab.Expect(up.Lost+down.Lost == 0, "%s: up %v; down %v", what, up, down)
}

// programs returns the IDs of the BPF programs at an interface's tc ingress.
func programs(h *lab.Host, name string) (ids []int) {
	lab.Must(h.OnLink(name, func(l netlink.Link) error {
		if found, err := link.QueryPrograms(link.QueryOptions{Target: l.Attrs().Index, Attach: ebpf.AttachTCXIngress}); err == nil {
			for _, program := range found.Programs {
				ids = append(ids, int(program.ID))
			}
		}
		filters, err := netlink.FilterList(l, netlink.HANDLE_MIN_INGRESS)
		for _, filter := range filters {
			ids = append(ids, filter.(*netlink.BpfFilter).Id)
		}
		return err
	}))
	return ids
}

func TestTheDatapathOutlivesItsDaemon(t *testing.T) {
	for _, settings := range []string{`hook = "tc"`, `hook = "xdp"`, "clsact = true"} {
		t.Run(settings, func(t *testing.T) {
			play(t, func(s *lab.Site) {
				l := newLine(s, settings)
				phone, call := connect(s, l.caller.Host, l.psap)
				meter := s.Meter(l.caller, l.Daemon)
				for _, relay := range []*lab.Daemon{l.lower, l.upper} {
					old := programs(relay.Host, "down")
					expectNoLoss(meter, "killed", relay.Kill)
					expectNoLoss(meter, "started again", func() {
						relay.Start()
						relay.Await("is verified", isVerified)
					})
					now := programs(relay.Host, "down")
					lab.Expect(len(now) == 1 && now[0] != old[0], "the programs were %v, and are %v", old, now)
				}
				lab.Expect(l.Count("chains_changed") == 0, "a restart changed a chain")

				l.lower.Kill()
				l.upper.Kill()
				hangUp(phone, call)
				s.ExpectCallback(phone, l.psap, call.Contact())
				phone.Stop()
				call = roundTrip(s, l.caller.Host, l.psap)
				expectChain(call, "VVV")
				lab.ExpectPlace(call, "3", "301")
			})
		})
	}
}

func TestAFailedStartLeavesTheDatapathRunning(t *testing.T) {
	play(t, func(s *lab.Site) {
		l := newLine(s, "")
		connect(s, l.caller.Host, l.psap)
		expectNoLoss(s.Meter(l.caller, l.Daemon), "a failed start", func() {
			l.lower.Stop()
			lab.Must(os.Mkdir(l.lower.PinDir()+"/maps-v99", 0o700))
			l.lower.Start()
			lab.Expect(l.lower.Wait() == 1, "it took the maps of another version")
			expectText("the log", l.lower.Log(), "another version")
		})
	})
}

func TestACallbackArrivesOverAnOldChainAfterAReboot(t *testing.T) {
	play(t, func(s *lab.Site) {
		pona := newTop(s)
		h := s.Host("relay")
		s.Cable(h, "up", pona.Host, "eth1")
		caller := plugTerminal(s, h)
		relay := h.Relay(nil, room("301", "")) // An unenrolled relay makes its own key, which a reboot could lose.
		relay.AwaitReady()
		phone, call := connect(s, caller, pona.psap)
		hangUp(phone, call)
		relay.Kill()
		expectText("the result", relay.Command("detach").Succeed(), "detached from 2 ports")
		relay.Start()
		relay.AwaitReady()
		s.ExpectCallback(phone, pona.psap, call.Contact())
		lab.Expect(pona.Count("chains_changed") == 0, "the callback needed a new chain")
	})
}

func TestReload(t *testing.T) {
	play(t, func(s *lab.Site) {
		l := newLine(s, "")
		phone, call := connect(s, l.caller.Host, l.psap)
		meter := s.Meter(l.caller, l.Daemon)
		for bad, complaint := range map[string]string{
			room("999", "hok = \"xdp\"\n"):      `relay.toml:6: hok`,
			room("999", "ethertype = 0x88B6\n"): "cannot change without a restart",
			room("999", "limits.calls = 5\n"):   "applies only to a PONA",
		} {
			expectNoLoss(meter, "a bad file", func() {
				l.lower.Configure(lab.KeyFile + bad)
				l.lower.Signal(syscall.SIGHUP)
				l.lower.AwaitAlarm(complaint)
			})
			expectText("the status", l.lower.Command("status").Succeed(), "not reloaded")
			lab.Expect(l.lower.Status().Ports[0].Location.Room == "301", "a bad file changed the room")
		}
		expectNoLoss(meter, "a good file", func() {
			l.lower.Reload(lab.KeyFile + room("302", "hook = \"xdp\"\n"))
			l.Reload(`ports = ["eth*"]` + lab.Address + "building = \"North\"" + lab.Routing)
		})
		status := l.lower.Await("has told the PONA", func(s node.Status) bool { return s.Registered && len(s.Alarms) == 0 })
		lab.Expect(status.Ports[0].Hook == node.HookXDP, "the hook is still %s", status.Ports[0].Hook)
		hangUp(phone, call)
		phone.Stop()
		call = roundTrip(s, l.caller.Host, l.psap)
		lab.ExpectPlace(call, "3", "302")
		expectText("the INVITE", call.Invite(), "North")
	})
}

func TestDetachLeavesTheKernelAsItWasFound(t *testing.T) {
	for _, settings := range []string{`hook = "xdp"`, "clsact = true"} {
		play(t, func(s *lab.Site) {
			pona := newTop(s)
			h := s.Host("relay")
			s.Cable(h, "up", pona.Host, "eth1")
			plugTerminal(s, h)
			lab.Must(h.Bridge("br0", "up", "down"))
			kernel := func() (all string) {
				for _, command := range []string{"ip -o link show up type veth", "ip maddr", "tc qdisc", "bridge fdb show state permanent"} {
					all += run(t, h, command)
				}
				return all
			}
			s.Await("the links are up", func() bool { return strings.Count(kernel(), "state UP") == 2 })
			found := kernel()
			relay := h.Relay(pona.Daemon, room("301", settings))
			relay.AwaitReady()
			relay.Stop()
			lab.Expect(kernel() != found, "nothing shows that the relay was there")
			relay.Command("detach").Succeed()
			_, err := os.Stat(relay.PinDir())
			lab.Expect(kernel() == found && len(programs(h, "down")) == 0 && err != nil, "found:\n%s\nleft:\n%s", found, kernel())
		})
	}
}

func TestADeletedFilterIsPutBack(t *testing.T) {
	play(t, func(s *lab.Site) {
		l := newLine(s, "clsact = true")
		run(t, l.lower.Host, "tc qdisc del dev down clsact")
		expectChain(roundTrip(s, l.caller.Host, l.psap), "VVV")
	})
}
