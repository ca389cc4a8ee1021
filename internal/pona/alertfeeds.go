package pona

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/emsvc/emsvc/internal/alerting/capxml"
	"github.com/emsvc/emsvc/internal/alerting/feed"
	"github.com/emsvc/emsvc/internal/daemon/task"
)

// FeedStatus is how the last poll of a feed went.
type FeedStatus struct {
	Name    string    `json:"name"`
	Polled  time.Time `json:"polled,omitzero"`
	Trouble string    `json:"trouble,omitempty"`
}

type feeds struct {
	mu     sync.Mutex
	byName map[string]FeedStatus
}

// set reports whether the trouble is news.
func (f *feeds) set(s FeedStatus) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	old := f.byName[s.Name]
	f.byName[s.Name] = s
	return old.Trouble != s.Trouble
}

func (f *feeds) reset() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.byName = map[string]FeedStatus{}
}

func (f *feeds) status() (all []FeedStatus, alarms []string) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, name := range slices.Sorted(maps.Keys(f.byName)) {
		if all = append(all, f.byName[name]); f.byName[name].Trouble != "" {
			alarms = append(alarms, fmt.Sprintf("alerts may be missed: feed %s: %s", name, f.byName[name].Trouble))
		}
	}
	return all, alarms
}

// followFeeds starts them afresh after each reload.
func (p *PONA) followFeeds(ctx context.Context) {
	for ctx.Err() == nil {
		following, stop := context.WithCancel(ctx)
		var tasks task.Group
		p.alerts.feeds.reset()
		for name, c := range p.config.Load().Secrets.Feeds {
			p.alerts.feeds.set(FeedStatus{Name: name})
			follow := task.Task{Name: "feed " + name, Run: task.Loop(func(ctx context.Context) { p.followFeed(ctx, name, c) })}
			tasks.Go(following, func() { task.RunAll(following, follow) })
		}
		select {
		case <-p.alerts.feedNews:
		case <-ctx.Done():
		}
		stop()
		tasks.Wait()
	}
}

func (p *PONA) followFeed(ctx context.Context, name string, c feed.Config) {
	take := func(alerts []capxml.Alert) error {
		_, err := p.takeAlerts("feed "+name, alerts)
		return err
	}
	c.Dial = p.platform.Dial
	feed.New(c).Follow(ctx, take, func(err error) {
		status := FeedStatus{Name: name, Polled: time.Now()}
		if p.health.count(feedPolled); err != nil {
			p.health.count(feedFailed)
			status.Trouble = fmt.Sprintf("%.400s", capxml.Line(err.Error()))
		}
		if p.alerts.feeds.set(status) && err != nil {
			p.log.Warn("alerts may be missed", "feed", name, "error", status.Trouble)
		}
	})
}
