// Package pona is the daemon of the point of network attachment (PONA), where Layer 2 ends and SIP begins.
//
// This package only wires the PONA's components together, and decides the order of start, reload and shutdown.
// To follow a call, read package call.
//
//	call      the call controller: sessions, calls, callbacks, paging
//	locator   where a caller is, and which PSAP serves that location
//	binding   what is kept of each caller for the callback window
//	keystore  the site's keys
//	relays    the relays' registrations and health checks
//	ha        the site's other PONAs, through package cluster
//	health    counters and alarms
//	conf      the configuration file
//	offline   what the commands do without the daemon
//
// The rest is optional, and runs as tasks that are restarted if they fail: lis, calllog, notify, access, console, and alerting/origin.
//
// A [PONA] is safe for concurrent use. [Open] sets its fields, and only the configuration changes afterwards.
package pona

import (
	"context"
	"errors"
	"log/slog"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/emsvc/emsvc/callback"
	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/alerting/origin"
	"github.com/emsvc/emsvc/internal/daemon/httpserver"
	"github.com/emsvc/emsvc/internal/daemon/task"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/pona/access"
	"github.com/emsvc/emsvc/internal/pona/binding"
	"github.com/emsvc/emsvc/internal/pona/call"
	"github.com/emsvc/emsvc/internal/pona/calllog"
	"github.com/emsvc/emsvc/internal/pona/conf"
	"github.com/emsvc/emsvc/internal/pona/ha"
	"github.com/emsvc/emsvc/internal/pona/health"
	"github.com/emsvc/emsvc/internal/pona/keystore"
	"github.com/emsvc/emsvc/internal/pona/lis"
	"github.com/emsvc/emsvc/internal/pona/locator"
	"github.com/emsvc/emsvc/internal/pona/notify"
	"github.com/emsvc/emsvc/internal/pona/relays"
	"github.com/emsvc/emsvc/sip"
)

// PONA is one running daemon.
type PONA struct {
	platform Platform
	log      *slog.Logger
	health   *health.Registry
	tasks    *task.Supervisor
	// ready is closed once the previous process's calls have been resumed. SIP requests and other PONAs wait for that.
	ready chan struct{}
	// featuresStarted is set once each optional listener has started, or has failed to.
	featuresStarted atomic.Bool

	config    atomic.Pointer[configuration]
	reloading sync.Mutex

	// Calls depend on these.
	node      Node
	plane     DataPlane
	agent     Agent
	keys      *keystore.Store
	locator   *locator.Locator
	refresher *locator.Refresher
	bindings  *binding.Store
	cluster   *ha.Member
	relays    *relays.Registry
	calls     *call.Controller

	// These are optional.
	lis                           lis.Server
	records                       calllog.Observer
	notices                       *notify.Queue
	alerts                        *origin.Origin
	access                        *access.Service
	httpListener, consoleListener httpserver.Server
}

// configuration is the file that was loaded last, and the components' settings from it.
type configuration struct {
	*conf.Config
	settings *conf.Settings
}

func (p *PONA) settings() *conf.Settings { return p.config.Load().settings }

// Open constructs every component, joins the cluster, and resumes the previous process's calls. No frame is served before [PONA.Run].
// It fails only for what no call can do without: the required secrets, the site's keys, the SIP sockets and the datapath.
func Open(c conf.Config, platform Platform, log *slog.Logger) (*PONA, error) {
	p := &PONA{platform: platform, log: log, health: health.New(log), tasks: task.NewSupervisor(log), ready: make(chan struct{})}
	err := c.ReadSecrets()
	if err != nil {
		return nil, err
	}
	p.config.Store(&configuration{&c, c.Settings()})
	err = p.openRequired(&c)
	if err != nil {
		return nil, err
	}
	p.openFeatures(&c)
	p.openController()
	inCall := p.bindings.BuildIndexes(p.node.Address())
	err = p.cluster.Join(platform.JoinCluster, c.Cluster, ha.Components{Calls: p.calls, Bindings: p.bindings, Relays: p.relays, Features: p.recordSets()})
	if err != nil {
		return nil, errors.Join(err, p.close(context.Background()))
	}
	for _, alarm := range slices.Concat(c.Alarms(), c.Secrets.Alarms(), p.locator.Snapshot().Router.Alarms()) {
		log.Warn(alarm)
	}
	p.refresher.MonitorRoutes()
	p.calls.Resume(inCall)
	close(p.ready)
	return p, nil
}

// openRequired opens the components that the call controller depends on.
func (p *PONA) openRequired(c *conf.Config) (err error) {
	p.keys, err = keystore.Open(keystore.FilesOf(c.Config))
	if err != nil {
		return err
	}
	// The router works without the files that it could not read, and has its own alarms for them.
	router, _ := c.OpenRouter(p.log)
	p.agent, err = p.platform.ListenSIP(p.agentConfig(c), func(in call.Incoming) { p.calls.Callback(in) })
	if err != nil {
		return err
	}
	p.locator = locator.Open(&p.settings().Locator, router, p.keys, p.health)
	p.node, p.plane, err = p.platform.OpenNode(c.Config, p.keys.ForNode(), p.reportOwnPorts, p.log)
	if err != nil {
		return errors.Join(err, p.agent.Shutdown(context.Background()), p.locator.Close())
	}
	p.keys.Attach(p.node)
	p.cluster = ha.New(ha.Deps{Node: p.node, Locator: p.locator, Secret: p.keys.Secret(), Health: p.health, Log: p.log, Ready: p.ready})
	p.bindings = binding.Open(filepath.Join(c.StateDir, binding.FileName), p.health, p.bindingChanged)
	p.relays = relays.New(relays.Deps{
		Node:     p.node.Address(),
		Locator:  p.locator,
		Keys:     p.keys,
		Cluster:  p.cluster,
		Routes:   p.agent.Routes,
		Settings: func() *relays.Settings { return &p.settings().Relays },
		Health:   p.health,
		Log:      p.log,
	})
	p.refresher = &locator.Refresher{Locator: p.locator, Monitor: p.agent, AfterRefresh: p.locationsRefreshed}
	return nil
}

// agentConfig adds the handlers to the SIP agent's configuration. The agent calls none of them before the PONA is ready.
func (p *PONA) agentConfig(c *conf.Config) sip.Config {
	agent := c.AgentConfig()
	agent.Message = func(to sip.Callee, text string) sip.Refusal { return p.calls.Message(to, text) }
	agent.Locate, agent.LocationURL = p.lis.Presence, p.lis.LocationURL
	agent.Trouble = call.SIPTrouble(p.health)
	agent.Ready, agent.Log = p.ready, p.log
	return agent
}

func (p *PONA) openController() {
	var others call.Cluster = call.Standalone{}
	if len(p.config.Load().Cluster.Servers) > 0 {
		others = p.cluster
	}
	p.calls = call.New(call.Deps{
		Node:      p.node.Address(),
		Uplink:    uplink{p.plane, p.node},
		PSAP:      p.agent,
		Media:     p.plane,
		Locator:   p.locator,
		Bindings:  p.bindings,
		Keys:      p.keys,
		Cluster:   others,
		Relays:    p.relays,
		Observers: p.observers(),
		Settings:  func() *call.Settings { return &p.settings().Call },
		Health:    p.health,
		Log:       p.log,
	})
	p.relays.Attach(p.calls)
}

// uplink is the [call.Uplink]: frames go through the data plane, and pages through the node.
type uplink struct {
	DataPlane
	node Node
}

func (u uplink) Page(keys connection.Keys) { u.node.Page(keys) }

// reportOwnPorts is called by the node, as it opens and whenever its ports change.
func (p *PONA) reportOwnPorts(self chain.MAC, ports []connection.Port) {
	p.locator.Nodes().Report(self, relays.Ports(ports))
	p.locator.NodesChanged()
	select {
	case <-p.ready:
		p.cluster.ShareNode(self)
	default: // Joining the cluster shares everything.
	}
}

func (p *PONA) bindingChanged(b callback.Binding) {
	p.cluster.NoteBinding(b)
	p.agent.Moved(binding.LocationToken(b.Connection, b.Token))
}

// locationsRefreshed tells the subscribers to location URIs, the PONA's own node and the relays.
func (p *PONA) locationsRefreshed(s *locator.Snapshot) {
	p.agent.Moved("")
	p.node.Locate(s.PortPositions(p.node.Address()))
	p.relays.Audit(s)
}
