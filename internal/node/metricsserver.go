package node

import (
	"context"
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
			metrics.Serve(ctx, listener, report)
			_ = listener.Close() // Serve may return before it has closed the listener, whose port the next one may need.
		}
		select {
		case <-ctx.Done():
		case <-time.After(listenRetryInterval):
		}
	}
}
