package e2e

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"sync"
	"syscall"
	"testing"

	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/internal/test/testenv"
)

var (
	campaignCalls = flag.Int("campaign.calls", 60, "how many calls the fault campaign makes")
	campaignSeed  = flag.Uint64("campaign.seed", 1, "chooses its faults")
)

const campaignAPs, campaignTerminals = 4, 16

// TestCampaign makes calls and callbacks while things break. Each terminal reaches two access points, and each of those both PONAs.
func TestCampaign(t *testing.T) {
	testenv.Root(t)
	testenv.Program(t, "nats-server")
	if os.Getenv("EMSVC_ISOLATED") == "" {
		isolate(t)
		return
	}
	interfaces, err := net.Interfaces()
	testenv.Check(t, err)
	if len(interfaces) > 1 {
		t.Fatal("EMSVC_ISOLATED is set, but this namespace has interfaces")
	}
	play(t, func(s *lab.Site) {
		site := s.PONAPair(true, lab.ToPSAP)
		desk := newCampaignPSAP(t.Context(), site)
		var aps []*lab.Daemon
		for i := range campaignAPs {
			aps = append(aps, site.AP(s.Host(fmt.Sprint("ap", i)), fmt.Sprint(301+i), site.West, site.East))
		}
		var callers sync.WaitGroup
		var all []*caller
		for i := range campaignTerminals {
			all = append(all, newCaller(s, i, desk, aps[i%len(aps)].Host, aps[(i+1)%len(aps)].Host))
		}
		for _, c := range all {
			callers.Go(c.work)
		}
		done := make(chan struct{})
		go func() {
			callers.Wait()
			close(done)
		}()
		injector := newFaultInjector(site, aps, rand.New(rand.NewPCG(*campaignSeed, 0)))
		injector.run(done)
		t.Logf("seed %d: %s\nfaults: %v", *campaignSeed, desk.report(), injector.counts)
		for _, failure := range desk.failures() {
			t.Error(failure)
		}
		if t.Failed() {
			t.Log(injector.history())
		}
	})
}

// isolate runs the test again in an empty namespace, because the terminal library opens some sockets in its process's own.
func isolate(t *testing.T) {
	self, err := os.Executable()
	testenv.Check(t, err)
	cmd := exec.CommandContext(t.Context(), self, "-test.v", "-test.run", "^"+t.Name()+"$",
		fmt.Sprint("-campaign.calls=", *campaignCalls), fmt.Sprint("-campaign.seed=", *campaignSeed))
	cmd.Env = append(os.Environ(), "EMSVC_BIN="+binaries, "EMSVC_ISOLATED=1")
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNET, Pdeathsig: syscall.SIGKILL}
	cmd.Stdout, cmd.Stderr = t.Output(), t.Output()
	testenv.Check(t, cmd.Run())
}
