package origin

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
	"github.com/emsvc/emsvc/internal/pona/health"
)

// FeedStatus is how the last poll of a feed went.
type FeedStatus struct {
	Name    string    `json:"name"`
	Polled  time.Time `json:"polled,omitzero"`
	Trouble string    `json:"trouble,omitempty"`
}

type feedStatuses struct {
	mu     sync.Mutex
	byName map[string]FeedStatus
}

// set reports whether the feed's trouble has changed.
func (f *feedStatuses) set(s FeedStatus) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	old := f.byName[s.Name]
	f.byName[s.Name] = s
	return old.Trouble != s.Trouble
}

func (f *feedStatuses) reset() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.byName = map[string]FeedStatus{}
}

// Feeds returns the status of each feed, and an alarm for each that has trouble.
func (o *Origin) Feeds() (all []FeedStatus, alarms []string) {
	o.feeds.mu.Lock()
	defer o.feeds.mu.Unlock()
	for _, name := range slices.Sorted(maps.Keys(o.feeds.byName)) {
		status := o.feeds.byName[name]
		all = append(all, status)
		if status.Trouble != "" {
			alarms = append(alarms, fmt.Sprintf("alerts may be missed: feed %s: %s; check the feed's url, and that the PONA can reach it", name, status.Trouble))
		}
	}
	return all, alarms
}

// SettingsChanged starts the feeds afresh. It never waits.
func (o *Origin) SettingsChanged() { o.feedsChanged.Raise() }

// runFeeds runs each feed as a task of its own, so that one which panics does not disturb the others.
func (o *Origin) runFeeds(ctx context.Context) {
	for ctx.Err() == nil {
		o.feeds.reset()
		var feeds []task.Task
		for name, config := range o.deps.Settings().Feeds {
			o.feeds.set(FeedStatus{Name: name})
			feeds = append(feeds, task.Task{Name: "feed " + name, Run: task.Loop(func(ctx context.Context) { o.follow(ctx, name, config) })})
		}
		following, stop := context.WithCancel(ctx)
		var running task.Group
		running.Go(ctx, func() { task.RunAll(following, feeds...) })
		o.feedsChanged.Await(ctx)
		stop()
		running.Wait()
	}
}

func (o *Origin) follow(ctx context.Context, name string, config feed.Config) {
	take := func(alerts []capxml.Alert) error {
		_, err := o.take(ctx, "feed "+name, alerts)
		return err
	}
	config.Dial = o.deps.Dial
	feed.New(config).Follow(ctx, take, func(err error) { o.notePoll(name, err) })
}

func (o *Origin) notePoll(name string, err error) {
	status := FeedStatus{Name: name, Polled: time.Now()}
	o.deps.Health.Count(health.FeedPolled)
	if err != nil {
		o.deps.Health.Count(health.FeedFailed)
		status.Trouble = fmt.Sprintf("%.400s", capxml.Line(err.Error()))
	}
	changed := o.feeds.set(status)
	if changed && err != nil {
		o.deps.Log.Warn("alerts may be missed", "feed", name, "error", status.Trouble)
	}
}
