package locator

import (
	"context"
	"slices"
	"time"

	"github.com/emsvc/emsvc/internal/daemon/task"
	"github.com/emsvc/emsvc/internal/ecrit/psaproute"
	"github.com/emsvc/emsvc/sip"
)

const (
	// MaxMonitoredRoutes bounds the routes that are probed.
	MaxMonitoredRoutes = 128
	// Relays report in crowds. After each refresh, the refresher pauses for refreshPause, or
	// for pauseRatio times as long as the refresh took, so that it uses a small share of one core.
	refreshPause, pauseRatio = time.Second, 20
	// Without any change it still refreshes, to notice silent relays, or more often to notice LoST's answers.
	idleRefresh, idleRefreshWithLoST = time.Hour, time.Minute
)

// RouteMonitor keeps SIP routes ready for a call, and probes them. [sip.Agent] is one.
type RouteMonitor interface {
	Watch(routes []sip.Route, interval time.Duration)
}

// Refresher prepares for calls from every known location. Whenever the locations or the routing
// configuration change, it prefetches their LoST mappings and has the resulting SIP routes monitored.
type Refresher struct {
	Locator *Locator
	Monitor RouteMonitor
	// AfterRefresh is called at the end of each refresh, to tell those whom a change concerns.
	AfterRefresh func(*Snapshot)

	// monitored are the URIs that the monitor was last given, under the settings monitoredUnder.
	monitored      []string
	monitoredUnder *Settings
}

// Task returns the refresher's task.
func (r *Refresher) Task() task.Task {
	return task.Task{Name: "route refresher", Run: task.Loop(r.run)}
}

func (r *Refresher) run(ctx context.Context) {
	var client lostClient
	defer client.stop()
	l := r.Locator
	l.snapshotChanged.Raise() // After a restart of the task, the LoST client must start again.
	for {
		changed := r.awaitChange(ctx)
		if ctx.Err() != nil {
			return
		}
		s, began := l.Snapshot(), time.Now()
		client.follow(ctx, s.Router)
		if changed {
			s.Router.Know(s.AllLocations())
		}
		r.MonitorRoutes()
		r.AfterRefresh(s)
		select {
		case <-ctx.Done():
		case <-l.snapshotChanged: // The operator's change ends the pause.
			l.snapshotChanged.Raise()
		case <-time.After(max(refreshPause, pauseRatio*time.Since(began))):
		}
	}
}

// awaitChange reports whether something has changed before it was time to refresh anyway.
func (r *Refresher) awaitChange(ctx context.Context) bool {
	interval := idleRefresh
	if r.Locator.Snapshot().Settings.UsesLoST {
		interval = idleRefreshWithLoST
	}
	select {
	case <-r.Locator.snapshotChanged:
		return true
	case <-r.Locator.nodesChanged:
		return true
	case <-time.After(interval):
	case <-ctx.Done():
	}
	return false
}

// MonitorRoutes has the configured routes monitored, and the first route of each of the site's own ports.
// Apart from the task, only the start of the PONA may call it.
func (r *Refresher) MonitorRoutes() {
	s := r.Locator.Snapshot()
	routes := s.Settings.ConfiguredRoutes()
	uris := URIs(routes)
	for place := range s.portLocations() {
		if len(routes) >= MaxMonitoredRoutes {
			break
		}
		found, _ := s.Routes(GeneralService, place)
		if uri := found[0].String(); !slices.Contains(uris, uri) {
			routes, uris = append(routes, found[0]), append(uris, uri)
		}
	}
	if s.Settings != r.monitoredUnder || !slices.Equal(uris, r.monitored) {
		r.monitored, r.monitoredUnder = uris, s.Settings
		r.Monitor.Watch(routes, s.Settings.ProbeInterval)
	}
}

// lostClient runs the LoST fetcher of the current router, as a task of its own.
type lostClient struct {
	router  *psaproute.Router
	cancel  context.CancelFunc
	running task.Group
}

func (c *lostClient) follow(ctx context.Context, router *psaproute.Router) {
	if router == c.router {
		return
	}
	if c.cancel != nil {
		c.cancel()
	}
	ctx, c.cancel = context.WithCancel(ctx)
	c.router = router
	c.running.Go(ctx, func() { task.RunAll(ctx, task.Task{Name: "LoST client", Run: task.Loop(router.Run)}) })
}

func (c *lostClient) stop() {
	if c.cancel != nil {
		c.cancel()
	}
	c.running.Wait()
}
