package e2e

import (
	"os"
	"syscall"
	"testing"
	"time"

	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/internal/node"
)

// spareFor starts a second PONA of the same site, with a PSAP of its own.
func spareFor(s *lab.Site, first top) top {
	host, outside := s.Host("spare"), s.Host("spare-psap")
	near, far := s.Cable(host, "wan0", outside, "eth0")
	near.AddAddress("192.0.2.1/24")
	far.AddAddress("192.0.2.2/24")
	secret, err := os.ReadFile(first.Host.File("state/site.key"))
	lab.Must(err)
	lab.Must(os.Mkdir(host.File("state"), 0o700))
	host.Write("state/site.key", string(secret))
	centre := outside.PSAP(lab.PSAPAddress)
	return top{host.PONA(`ports = ["eth*"]` + lab.Address + lab.Routing), centre}
}

func usesPONA(pona top) func(node.Status) bool {
	return func(s node.Status) bool { return s.Uplink != nil && s.Uplink.PONA == pona.Host.Node }
}

func TestRelaysLeaveAPONAWhoseDaemonIsGone(t *testing.T) {
	for name, signal := range map[string]syscall.Signal{"killed": syscall.SIGKILL, "hung": syscall.SIGSTOP} {
		t.Run(name, func(t *testing.T) {
			play(t, func(s *lab.Site) {
				l := newLine(s, "")
				spare := spareFor(s, l.top)
				between := s.Host("between")
				s.Cable(l.upper.Host, "side", between, "down")
				s.Cable(between, "up", spare.Host, "eth1")
				between.Relay(l.Daemon, `ports = ["*"]`).Await("uses the spare", func(s node.Status) bool { return usesPONA(spare)(s) && s.Verified })
				l.lower.Await("uses the first PONA", usesPONA(l.top))

				start := time.Now()
				l.Signal(signal)
				l.lower.Await("uses the spare", usesPONA(spare))
				// The topology's simulation checks that this takes more than 1 s and at most 1.6 s.
				t.Logf("the lower relay knew after %v", time.Since(start))
				_, call := connect(s, l.caller.Host, spare.psap)
				expectChain(call, "VVVV")
				l.Kill()
			})
		})
	}
}

func TestRelaysKeepTheOnlyPONAWhileItsDaemonIsGone(t *testing.T) {
	play(t, func(s *lab.Site) {
		l := newLine(s, "")
		l.Kill()
		status := l.lower.Await("knows of it", func(s node.Status) bool { return !s.Uplink.Live })
		lab.Expect(status.Uplink.Port == "up", "the uplink is %+v", status.Uplink)
		l.upper.Kill() // Only the uplink stored in the datapath can carry the call now.
		l.Start()
		l.AwaitReady()
		connect(s, l.caller.Host, l.psap)
	})
}
