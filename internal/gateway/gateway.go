package gateway

import (
	"context"
	"log/slog"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/emsvc/emsvc/internal/daemon/sdnotify"
	"github.com/emsvc/emsvc/internal/daemon/task"
	"github.com/emsvc/emsvc/internal/gateway/lan"
)

// firstRefresh is the first pause between refreshes. It grows to [lan.RefreshInterval], so that a gateway finds its uplink quickly.
const firstRefresh = 10 * time.Millisecond

// Config configures a [Gateway].
type Config struct {
	StateDir string
	// Phones are the subnets that may call. If there are none, hosts on this machine's links and private addresses may.
	Phones []netip.Prefix
	// PBXs are trusted to say which phone is calling.
	PBXs []netip.Prefix
	Plan DialPlan
	// Timeout is how long a call looks for a PONA before the phone is told to try elsewhere. Zero means no limit.
	Timeout time.Duration
	Log     *slog.Logger
}

// Gateway serves the phones that can reach one machine.
type Gateway struct {
	config       Config
	network      Network
	openTerminal TerminalOpener
	health       health
	tasks        *task.Supervisor
	monitoring   sdnotify.Loop

	messageLimit limiter[netip.Addr]
	callLimit    *callLimiter

	// ctx ends when the gateway stops. running counts the lines until each has hung up and saved itself.
	ctx     context.Context
	stop    context.CancelFunc
	running sync.WaitGroup

	mu     sync.Mutex
	fronts map[string]Front
	lines  []*line // oldest first
}

// Start starts a gateway's tasks. The gateway takes calls once a front is attached.
func Start(config Config, deps Deps) *Gateway {
	g := &Gateway{
		config: config, network: deps.Network, openTerminal: deps.OpenTerminal, health: health{log: config.Log},
		tasks: task.NewSupervisor(config.Log), fronts: map[string]Front{},
		messageLimit: limiter[netip.Addr]{rate: messageRate}, callLimit: newCallLimiter(),
	}
	g.ctx, g.stop = context.WithCancel(context.Background())
	g.tasks.Start(g.network.Tasks()...)
	g.refresh() // The first call needs the links.
	g.tasks.Start(
		task.Task{Name: "link monitor", Critical: true, Run: task.Loop(g.monitorLinks)},
		task.Task{Name: "paging", Run: task.Loop(g.distributePages)},
	)
	return g
}

// StartTasks runs more tasks under the gateway's supervisor, whose alarms are part of [Gateway.Status].
func (g *Gateway) StartTasks(tasks ...task.Task) { g.tasks.Start(tasks...) }

// Loops returns what feeds the watchdog: the link monitor, which takes the same locks as calls do.
func (g *Gateway) Loops() []sdnotify.Watch { return []sdnotify.Watch{g.monitoring.Watch("survey")} }

// Run serves until ctx ends or a critical task fails. It then hangs up, and saves the callers for the next gateway process.
// Close the fronts after Run, and then call [Gateway.Close].
func (g *Gateway) Run(ctx context.Context) {
	select {
	case <-ctx.Done():
	case <-g.tasks.Failed():
	}
	g.stopLines()
}

// Close stops the gateway. It returns the error of the critical task that failed, if one did.
func (g *Gateway) Close() error {
	g.stopLines()
	return g.tasks.Stop()
}

// stopLines leaves the tasks running, since the terminals need them to have their hang-ups acknowledged.
func (g *Gateway) stopLines() {
	g.locked(g.stop) // Under the lock, so that no line is added after the wait has begun.
	g.running.Wait()
}

func (g *Gateway) monitorLinks(ctx context.Context) {
	for pause := firstRefresh; ; pause = min(pause*3/2, lan.RefreshInterval) {
		g.monitoring.Work()
		select {
		case <-ctx.Done():
			return
		case <-time.After(pause):
			g.refresh()
		}
	}
}

// refresh reads the kernel's tables, to follow the links and the phones that have moved.
func (g *Gateway) refresh() {
	tables := g.network.ReadTables()
	g.network.Refresh(tables)
	for _, l := range g.openLines() {
		g.Guard(func() { l.follow(tables) })
	}
}

// distributePages passes each page to every line. It is a task of its own, so that this work delays no call's frames.
func (g *Gateway) distributePages(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case page := <-g.network.Pages():
			for _, l := range g.openLines() {
				l.receive(page.Ifindex, page.Frame)
			}
		}
	}
}

// openLines returns the lines that have a terminal.
func (g *Gateway) openLines() []*line {
	g.mu.Lock()
	defer g.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(g.lines), func(l *line) bool { return l.state() == opening })
}

func (g *Gateway) locked(f func()) {
	g.mu.Lock()
	defer g.mu.Unlock()
	f()
}
