package node

import (
	"context"
	"errors"
	"net"
	"sync/atomic"
	"time"

	"github.com/emsvc/emsvc/internal/daemon/metrics"
	"github.com/emsvc/emsvc/internal/daemon/task"
	"github.com/emsvc/emsvc/internal/node/follow"
)

// listenRetryInterval is the pause before a TCP port that was taken is tried again.
const listenRetryInterval = time.Second

// metricsServer is a relay's listener for /metrics and /healthz.
type metricsServer struct {
	config    *follow.Setting[ConsoleConfig]
	listenErr atomic.Pointer[error]
}

func newMetricsServer() *metricsServer {
	m := &metricsServer{config: follow.New[ConsoleConfig]()}
	m.listenErr.Store(new(error))
	return m
}

// problem returns why the server cannot listen, or nil.
func (m *metricsServer) problem() error { return *m.listenErr.Load() }

func (m *metricsServer) task(report metrics.Report) task.Task {
	return task.Task{Name: "metrics", CallsReady: true, Run: task.Loop(func(ctx context.Context) {
		m.config.Run(ctx, func(ctx context.Context, c ConsoleConfig) { m.serve(ctx, c, report) })
	})}
}

// serve listens as configured until ctx ends.
func (m *metricsServer) serve(ctx context.Context, c ConsoleConfig, report metrics.Report) {
	if !c.Listen.IsValid() {
		m.listenErr.Store(new(error))
		task.Ready(ctx)
		return
	}
	for ctx.Err() == nil {
		listener, err := net.Listen("tcp", c.Listen.String())
		m.listenErr.Store(&err)
		task.Ready(ctx)
		if err == nil {
			context.AfterFunc(ctx, func() { _ = listener.Close() })
			metrics.Serve(listener, guardedReport{ctx, report})
		}
		select {
		case <-ctx.Done():
		case <-time.After(listenRetryInterval):
		}
	}
}

// guardedReport computes a report within the task that ctx belongs to, so that a panic fails that task and not the daemon.
// The goroutines of [metrics.Serve] belong to no task.
type guardedReport struct {
	ctx    context.Context
	report metrics.Report
}

func (g guardedReport) run(f func()) {
	var group task.Group
	group.Go(g.ctx, f)
	group.Wait()
}

func (g guardedReport) Metrics() *metrics.Page {
	page := new(metrics.Page)
	g.run(func() { page = g.report.Metrics() })
	return page
}

func (g guardedReport) Health() error {
	err := errors.New("the health check has crashed")
	g.run(func() { err = g.report.Health() })
	return err
}
