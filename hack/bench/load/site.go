// Package load is the load generator for the benchmarks of a whole PONA. It builds a site from the real commands, with
// simulated terminals and a simulated PSAP that use as little CPU time as they can.
//
// One goroutine, the [Clock], sends and receives all speech. It holds its own lock while it takes that of a [Swarm] or
// a [Speaker]. A [PSAP] holds its lock while it takes that of its Speaker. Neither a Swarm nor a Speaker takes another
// lock.
package load

import (
	"context"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"sync"
	"time"

	"github.com/emsvc/emsvc/internal/lab"
)

// Binaries is the environment variable that names a directory with pona and relay in it. If it is not set, they are
// built from this module.
const Binaries = "EMSVC_BINARIES"

// Run gives a scenario an empty lab, whose daemons are the real commands.
func Run(scenario func(*lab.Site)) error {
	dir := os.Getenv(Binaries)
	if dir == "" {
		var err error
		dir, err = buildCommands()
		if err != nil {
			return err
		}
	}
	return lab.Run(context.Background(), func(program string, args ...string) *exec.Cmd {
		return exec.Command(filepath.Join(dir, program), args...)
	}, scenario)
}

// buildCommands builds pona and relay into the user's cache, where the next run finds them up to date.
var buildCommands = sync.OnceValues(func() (string, error) {
	cache, err := os.UserCacheDir()
	if err != nil {
		return "", err
	}
	const commands = "github.com/emsvc/emsvc/cmd/"
	_, source, _, _ := runtime.Caller(0) // Each checkout gets its own folder, so that it measures its own commands.
	dir := filepath.Join(cache, "emsvc-bench", filepath.Dir(source))
	install := exec.Command("go", "install", commands+"pona", commands+"relay")
	install.Env = append(os.Environ(), "GOBIN="+dir, "CGO_ENABLED=0")
	if output, err := install.CombinedOutput(); err != nil {
		return "", fmt.Errorf("building the commands: %w: %s", err, output)
	}
	return dir, nil
})

// Options describe a site.
type Options struct {
	// Ports is the number of ports that the terminals are spread over. Each has the default rate limit.
	Ports int
	// Relay puts those ports on an enrolled relay, and not on the PONA itself.
	Relay bool
	// Routing replaces [lab.Routing] in the PONA's configuration. Settings are appended after it.
	Routing, Settings string
	// Prepare is called before the PONA starts.
	Prepare func(pona *lab.Host)
}

// Site is a PONA between a swarm of terminals and a PSAP at [lab.PSAPAddress].
type Site struct {
	*lab.Site
	PONA, Relay      *lab.Daemon
	Callers, Outside *lab.Host
	Swarm            *Swarm
	PSAP             *PSAP
	Clock            *Clock
}

// NewSite builds a site, and waits until it accepts calls.
func NewSite(in *lab.Site, o Options) *Site {
	top := in.Host("pona")
	s := &Site{Site: in, Callers: in.Host("callers"), Outside: in.Host("psap"), Clock: NewClock(in)}
	speaker := Link(in, top, "wan0", s.Outside, "192.0.2", s.Clock)
	edge := top
	if o.Relay {
		edge = in.Host("relay")
		in.Cable(top, "eth0", edge, "eth0")
	}
	ports := make([]lab.Port, max(o.Ports, 1))
	for i := range ports {
		name := fmt.Sprint("eth", i+1)
		ports[i], _ = in.Cable(s.Callers, name, edge, name)
	}
	if o.Routing == "" {
		o.Routing = lab.Routing
	}
	if o.Prepare != nil {
		o.Prepare(top)
	}
	const everyPort = `ports = ["eth*"]` + lab.Address
	s.PSAP = newPSAP(in, s.Outside, lab.PSAPAddress, speaker)
	s.PONA = top.PONA(everyPort + o.Routing + o.Settings)
	s.PONA.AwaitReady()
	if o.Relay {
		s.Relay = edge.Relay(s.PONA, everyPort)
		s.Relay.AwaitReady()
	}
	s.Swarm = newSwarm(in, ports, s.Clock)
	return s
}

// Link cables a port of h to another host, and makes them hosts 1 and 2 of a /24 network such as "192.0.2". It returns
// a speaker at the far end, which is host 200.
func Link(s *lab.Site, h *lab.Host, port string, other *lab.Host, network string, clock *Clock) *Speaker {
	near, far := s.Cable(h, port, other, "eth0")
	near.AddAddress(network + ".1/24")
	far.AddAddress(network + ".2/24")
	return newSpeaker(s, far, near, netip.MustParseAddr(network+".200"), clock)
}

// Connect makes calls slowly enough to stay under every port's rate limit, and waits until all are answered.
func (s *Site) Connect(calls int) []*Terminal {
	terminals := s.Swarm.Terminals(calls)
	pace := time.NewTicker(2 * time.Millisecond)
	defer pace.Stop()
	for _, t := range terminals {
		s.Swarm.Dial(t)
		<-pace.C
	}
	for _, t := range terminals {
		s.Await("every call is answered", func() bool { return !t.Progress().Answered.IsZero() })
	}
	return terminals
}
