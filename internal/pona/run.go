package pona

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/emsvc/emsvc/internal/daemon/sdnotify"
	"github.com/emsvc/emsvc/internal/daemon/task"
	"github.com/emsvc/emsvc/internal/pona/conf"
)

// shutdownGrace is how long a PONA that is stopping waits for its BYEs to be answered.
const shutdownGrace = time.Second

// Run takes calls until ctx ends or a critical task fails, and then closes the PONA. It leaves the
// answered calls to its next process, or to another PONA, unless hangUp then says to end them.
//
// Frames are served first, and the optional tasks start after that. The daemon's further tasks start last, in order.
func (p *PONA) Run(ctx context.Context, hangUp func() bool, further ...task.Task) error {
	p.log.Info("taking calls", "node", p.node.Address(), "sip", p.agent.Address())
	p.tasks.Start(p.criticalTasks()...)
	p.tasks.Start(p.optionalTasks()...)
	p.featuresStarted.Store(true)
	for _, t := range further {
		p.tasks.Start(t)
	}
	select {
	case <-ctx.Done():
	case <-p.tasks.Failed():
	}

	// The calls end while the tasks still run, so that their records are written and their priority is released.
	p.calls.Stop(hangUp())
	failure := p.tasks.Stop()
	grace, cancel := context.WithTimeout(context.Background(), shutdownGrace)
	defer cancel()
	return errors.Join(failure, p.close(grace))
}

// criticalTasks are those without which no call goes through.
func (p *PONA) criticalTasks() []task.Task {
	return append(p.plane.Tasks(p.calls.Receive),
		p.calls.SetupTask(),
		task.Task{Name: "node", Critical: true, Run: func(ctx context.Context) error { return p.node.Run(ctx) }},
	)
}

// Loops returns the progress of the critical tasks, for the service manager's watchdog.
func (p *PONA) Loops() []sdnotify.Watch {
	return slices.Concat(p.node.Loops(), p.plane.Loops(), []sdnotify.Watch{p.calls.SetupProgress()})
}

// optionalTasks are restarted if they fail. Calls go on meanwhile.
func (p *PONA) optionalTasks() []task.Task {
	support := []task.Task{
		p.bindings.Task(),
		p.locator.SaveTask(),
		p.refresher.Task(),
		p.relays.MonitorTask(),
		p.relays.DirectoryTask(),
		p.alarmLogTask(),
	}
	return slices.Concat(support, p.cluster.Tasks(), p.featureTasks())
}

// close leaves the cluster first, so that no other PONA's request meets a closed store.
func (p *PONA) close(ctx context.Context) error {
	return errors.Join(p.cluster.Close(), p.agent.Shutdown(ctx), p.node.Close(), p.locator.Close(), p.bindings.Close(), p.records.Log.Close())
}

// Reload takes a new configuration, for the calls that start from now on.
// If the configuration or any file that it names is bad, nothing changes, and an alarm says why.
func (p *PONA) Reload(path string) { p.node.Reloaded(p.reload(path)) }

func (p *PONA) reload(path string) error {
	p.reloading.Lock()
	defer p.reloading.Unlock()
	c, err := conf.Load(path)
	if err != nil {
		return err
	}
	router, err := c.CheckFiles(p.log)
	err = errors.Join(p.node.CheckReload(c.Config, c.File), c.CheckReload(p.config.Load().Config), err)
	if err != nil {
		return err
	}
	err = p.keys.Reload()
	if err != nil {
		return err
	}

	p.config.Store(&configuration{&c, c.Settings()})
	p.locator.Reload(&p.settings().Locator, router)
	p.agent.SetTLS(c.Secrets.SIP)
	p.node.ReloadPONA(c.Config)
	p.reloadFeatures(&c)
	return nil
}
