package ponatest

import (
	"bytes"
	"context"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing/synctest"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/pona"
	"github.com/emsvc/emsvc/internal/pona/conf"
)

// Route is the default route of every simulated PONA.
const Route = "sip:psap@192.0.2.200"

// PONA is one machine that runs the daemon. It outlives the daemon's processes.
type PONA struct {
	// The embedded PONA is the latest process.
	*pona.PONA
	Node     chain.MAC
	SIP      netip.AddrPort
	StateDir string
	Config   string // the path of its configuration file
	// Faults makes the simulated platform misbehave.
	Faults Faults

	site    *Site
	name    string
	log     logBuffer
	process atomic.Pointer[process]
}

// Faults are panics and failures that a scenario can inject. Each panic happens once after it has been set.
type Faults struct {
	PanicInPublish, PanicInInform, PanicInMedia, PanicInCall, PanicInCallbackURI atomic.Bool
	// NoMediaPorts makes every attempt to open a media session fail, for as long as it is set.
	NoMediaPorts atomic.Bool
	// SlowListen makes opening a TCP listener take a second, for as long as it is set.
	SlowListen atomic.Bool
	// NodeFails ends the node with an error.
	NodeFails chan error

	injected atomic.Bool
}

func (f *Faults) panicIf(set *atomic.Bool) {
	if set.Swap(false) {
		f.injected.Store(true)
		panic("injected fault")
	}
}

// ExpectPanic says that the scenario injects a panic by its own means.
func (f *Faults) ExpectPanic() { f.injected.Store(true) }

// process is one run of the daemon.
type process struct {
	machine *PONA
	node    *simulatedNode
	agent   *agent
	member  *member // nil outside a cluster
	// dead cuts the process off from everything, as SIGKILL would.
	dead   atomic.Bool
	hangUp atomic.Bool
	stop   context.CancelFunc
	exited chan error
}

// PONA starts a PONA at 1619 Pine Street. The settings are added to its configuration, and start within [routing].
func (s *Site) PONA(settings string) *PONA {
	s.T.Helper()
	p := s.Machine(settings)
	p.Start()
	return p
}

// Machine is like [Site.PONA], but does not start the daemon.
func (s *Site) Machine(settings string) *PONA {
	s.T.Helper()
	n := byte(len(s.ponas) + 1)
	p := &PONA{site: s, name: fmt.Sprint("pona", n), Node: chain.MAC{2, 0, 0, 0, 0, 0xf0 + n}}
	p.SIP = netip.AddrPortFrom(netip.AddrFrom4([4]byte{192, 0, 2, n}), 5060)
	p.StateDir, p.Faults.NodeFails = filepath.Join(s.dir, p.name), make(chan error, 1)
	secret, err := os.ReadFile(filepath.Join(s.dir, secretFile))
	s.Check(err)
	s.Write(filepath.Join(p.name, secretFile), string(secret))
	p.Configure(settings)
	s.ponas = append(s.ponas, p)
	return p
}

// Configure writes the configuration file anew.
func (p *PONA) Configure(settings string) {
	const template = `state_dir = %q
node = %q
ports = ["eth1"]
[location]
country = "US"
state = "CO"
city = "Boulder"
street = "Pine Street"
number = "1619"
[sip]
listen = %q
[routing]
default = [%q]
%s
`
	p.Config = p.site.Write(p.name+".toml", fmt.Sprintf(template, p.StateDir, p.Node, p.SIP, Route, settings))
}

// Start starts the daemon, for the first time or again.
func (p *PONA) Start() {
	p.site.T.Helper()
	p.site.Check(p.TryStart())
}

// TryStart is like [PONA.Start], but returns why the daemon did not start.
func (p *PONA) TryStart() error {
	s := p.site
	config, err := conf.Load(p.Config)
	if err != nil {
		return err
	}
	ctx, stop := context.WithCancel(context.Background())
	run := &process{machine: p, stop: stop, exited: make(chan error, 1)}
	platform := pona.Platform{OpenNode: run.openNode, ListenSIP: run.listenSIP, JoinCluster: run.join, Listen: p.listen, Dial: s.TCP.Dial}
	daemon, err := pona.Open(config, platform, slog.New(slog.NewTextHandler(&p.log, nil)))
	if err != nil {
		stop()
		return err
	}
	p.PONA = daemon
	p.process.Store(run)
	go func() { run.exited <- daemon.Run(ctx, run.hangUp.Load) }()
	synctest.Wait()
	return nil
}

func (p *PONA) listen(network, address string) (net.Listener, error) {
	if p.Faults.SlowListen.Load() {
		time.Sleep(time.Second)
	}
	return p.site.TCP.Listen(network, address)
}

// Running reports whether the daemon has been started, and not stopped.
func (p *PONA) Running() bool { return p.process.Load() != nil }

// Stop stops the daemon as SIGTERM does: it leaves its answered calls to the next process.
func (p *PONA) Stop() {
	p.site.T.Helper()
	p.process.Load().stop()
	p.site.Check(p.AwaitExit())
}

// Interrupt stops the daemon as Ctrl-C does: it hangs up its calls.
func (p *PONA) Interrupt() {
	p.site.T.Helper()
	p.process.Load().hangUp.Store(true)
	p.Stop()
}

// Kill stops the daemon so that no terminal, PSAP or other PONA hears anything more from it.
func (p *PONA) Kill() {
	p.site.T.Helper()
	synctest.Wait()
	p.process.Load().dead.Store(true)
	p.Stop()
}

// AwaitExit waits until the daemon has ended, and returns its error.
func (p *PONA) AwaitExit() error {
	run := p.process.Load()
	err := <-run.exited
	run.dead.Store(true)
	run.stop()
	p.process.Store(nil)
	return err
}

// Reconfigure writes the configuration anew, and has the daemon reload it. It returns how that went.
func (p *PONA) Reconfigure(settings string) error {
	p.Configure(settings)
	p.Reload(p.Config)
	synctest.Wait()
	return p.process.Load().node.lastReload
}

// Count returns one of the daemon's counters.
func (p *PONA) Count(name string) uint64 {
	p.site.T.Helper()
	count, exists := p.Status().Counters[name]
	p.site.Expect(exists, "there is no counter %s", name)
	return count
}

// HasAlarm reports whether an alarm holds some text.
func (p *PONA) HasAlarm(text string) bool {
	return slices.ContainsFunc(p.Status().Alarms, func(alarm string) bool { return strings.Contains(alarm, text) })
}

// AwaitAlarm waits for an alarm that holds some text.
func (p *PONA) AwaitAlarm(text string) {
	p.site.T.Helper()
	p.site.Await(p.name+" has an alarm about "+text, func() bool { return p.HasAlarm(text) })
}

// checkLog shows the log of a test that has failed, and fails one in which the daemon logged an error unasked.
func (p *PONA) checkLog() {
	text := locked(&p.log.mu, p.log.text.String)
	if strings.Contains(text, "level=ERROR") && !p.Faults.injected.Load() {
		p.site.T.Errorf("%s has logged an error", p.name)
	}
	if p.site.T.Failed() {
		p.site.T.Logf("the log of %s:\n%s", p.name, text)
	}
}

type logBuffer struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (b *logBuffer) Write(line []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(line)
}
