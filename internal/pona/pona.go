// Package pona is the call controller: it joins the connections that come up
// the chain to SIP calls, and callbacks to connections.
package pona

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/daemon/httpserver"
	"github.com/emsvc/emsvc/internal/daemon/sdnotify"
	"github.com/emsvc/emsvc/internal/daemon/task"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/pona/notify"
	"github.com/emsvc/emsvc/locdb"
)

// farewell is how long a PONA that is stopping waits for its BYEs to be answered.
const farewell = time.Second

// PONA is a running controller.
type PONA struct {
	config        atomic.Pointer[Config]
	keys          atomic.Pointer[keyring]
	log           *slog.Logger
	node          Node
	plane         DataPlane
	platform      Platform
	agent         Agent
	places        *locdb.DB
	bindings      *bindings
	health        health
	atlas         atomic.Pointer[atlas]
	survey        survey
	callers       callers
	alerts        *alerts
	entry         entry
	tasks         *task.Supervisor
	http, console httpserver.Server
	opened        chan struct{}

	self                 chain.MAC
	cluster              Cluster
	clustered            bool
	elsewhere            elsewhere
	nodeVersions         nodeVersions
	numbers              numbers
	draining, turnedAway atomic.Bool
	drainNews            chan struct{}

	gate     *gate
	capacity capacity
	held     atomic.Int64
	crowd    atomic.Int64 // of calls that wait
	relays   relays
	cutOff   atomic.Bool // from every PSAP

	calls   callRecords
	roll    rollCall
	notices *notify.Queue

	rekeying, reloading sync.Mutex

	mu          sync.Mutex
	peers       map[chain.ConnectionID]*peer
	peersByPort tally[entrance]
	stopping    bool
}

// Open starts everything but the flow of frames. A store that will not open
// raises an alarm, and stops nothing.
func Open(c Config, platform Platform, log *slog.Logger) (_ *PONA, err error) {
	p := &PONA{log: log, platform: platform, gate: newGate(), peers: map[chain.ConnectionID]*peer{}, opened: make(chan struct{}), drainNews: make(chan struct{}, 1)}
	p.tasks = task.NewSupervisor(log)
	p.health.log, p.alerts = log, newAlerts(c.StateDir)
	if err := c.readSecrets(); err != nil {
		return nil, err
	}
	keys, err := c.readKeyring()
	if err != nil {
		return nil, err
	}
	// The router works without the files that it could not read, and raises its own alarms for them.
	router, _ := c.openRouter(log)
	atlas := p.openAtlas(&c, router, nil)
	p.survey.changed, p.survey.relayNews = make(chan struct{}, 1), make(chan struct{}, 1)
	p.config.Store(&c)
	p.keys.Store(keys)
	p.setAtlas(atlas)
	agent := c.agent()
	agent.Message, agent.Trouble, agent.Log = p.serveMessage, p.health.trouble, log
	agent.Locate, agent.LocationURL, agent.Ready = p.presence, p.locationURL, p.opened
	if p.agent, err = platform.ListenSIP(agent, p.serveCallback); err != nil {
		return nil, err
	}
	if p.places, err = locdb.Open(c.nodesPath()); err != nil {
		p.places = new(locdb.DB)
		p.health.warn("locations are kept in memory only: " + err.Error())
	}
	p.bindings = openBindings(filepath.Join(c.StateDir, "bindings.db"), &p.health)
	p.node, p.plane, err = platform.OpenNode(c.Config, keys.forNode(), func(self chain.MAC, ports []connection.Port) {
		p.places.Report(self, knownPorts(ports))
		wake(p.survey.relayNews)
		p.shareNode(self)
	}, log)
	if err == nil {
		p.self = p.node.Address()
		p.join(&c)
	}
	if err != nil {
		return nil, errors.Join(err, p.agent.Shutdown(context.Background()), p.places.Close(), p.bindings.close())
	}
	for _, alarm := range slices.Concat(c.alarms(), c.Secrets.Alarms(), router.Alarms()) {
		log.Warn(alarm)
	}
	p.openRecords(&c)
	p.openNotices(&c, c.channels(p.agent.Inform))
	p.watchRoutes(atlas)
	p.openEntry(&c)
	p.pickUpOwn()
	close(p.opened)
	return p, nil
}

// Loops are those without which no call goes through.
func (p *PONA) Loops() []sdnotify.Watch {
	return slices.Concat(p.node.Loops(), p.plane.Loops(), []sdnotify.Watch{p.gate.opening.Watch("new connections")})
}

// Run takes calls until ctx ends or a critical task fails, and closes the PONA. Unless hangUp then says otherwise,
// it leaves the answered calls to its next process, or to another PONA.
// It starts the daemon's further tasks in order, after its own.
func (p *PONA) Run(ctx context.Context, hangUp func() bool, further ...task.Task) error {
	p.log.Info("taking calls", "node", p.node.Address(), "sip", p.agent.Address())
	p.tasks.Start(p.plane.Tasks(p.receive)...)
	p.tasks.Start(
		task.Task{Name: "call set-up", Critical: true, Run: task.Loop(func(ctx context.Context) { p.gate.serve(ctx, p.open) })},
		task.Task{Name: "node", Critical: true, Run: func(ctx context.Context) error { return p.node.Run(ctx) }},
	)
	p.tasks.Start(p.optionalTasks()...)
	for _, t := range further {
		p.tasks.Start(t)
	}
	select {
	case <-ctx.Done():
	case <-p.tasks.Failed():
	}

	p.mu.Lock()
	p.stopping = true
	peers := slices.Collect(maps.Values(p.peers))
	p.mu.Unlock()
	for _, peer := range peers {
		peer.act(func(time.Time) { peer.stop(!hangUp()) })
	}
	err := p.tasks.Stop()
	goodbye, cancel := context.WithTimeout(context.Background(), farewell)
	defer cancel()
	return errors.Join(err, p.cluster.Close(), p.agent.Shutdown(goodbye), p.node.Close(), p.atlas.Load().places.Close(), p.places.Close(), p.bindings.close(), p.calls.Close())
}

func (p *PONA) optionalTasks() []task.Task {
	return slices.Concat([]task.Task{
		{Name: "binding store", Run: task.Loop(p.keepSaved)},
		{Name: "call log", Run: task.Loop(p.keepRecords)},
		{Name: "relay monitor", Run: task.Loop(p.keepRoll)},
		{Name: "notifier", Run: task.Loop(p.notices.Run)},
		{Name: "alarm notices", Run: task.Loop(p.keepAlarmsTold)},
		{Name: "service directory", Run: task.Loop(p.keepRelaysTold)},
		{Name: "route refresher", Run: task.Loop(p.keepSurveyed)},
		{Name: "drain", Run: task.Loop(p.keepDrained)},
		{Name: "alerts", Run: task.Loop(p.keepAlerts)},
	}, p.httpTasks(), p.entryTasks(), p.consoleTasks())
}

// Reload takes a new configuration, for the calls that start from now on. A bad one changes nothing.
func (p *PONA) Reload(path string) { p.node.Reloaded(p.reload(path)) }

func (p *PONA) reload(path string) error {
	p.reloading.Lock()
	defer p.reloading.Unlock()
	c, err := LoadConfig(path)
	if err == nil {
		err = errors.Join(p.node.CheckReload(c.Config, c.file), c.checkReload(p.config.Load()), c.readSecrets())
	}
	if err != nil {
		return err
	}
	router, err := c.openRouter(p.log)
	if err != nil || c.Secrets.Err() != nil {
		return errors.Join(c.Secrets.Err(), err)
	}
	if err := p.ReloadKeys(); err != nil {
		return err
	}
	p.config.Store(&c)
	p.setAtlas(p.openAtlas(&c, router, p.atlas.Load().places))
	p.agent.SetTLS(c.Secrets.SIP)
	p.calls.Keep(c.Calls.Keep)
	p.notices.SetChannels(c.channels(p.agent.Inform))
	p.node.ReloadPONA(c.Config)
	wake(p.alerts.feedNews)
	return nil
}
