package pona

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/emsvc/emsvc/internal/alerting/bulletin"
	"github.com/emsvc/emsvc/internal/alerting/capxml"
	"github.com/emsvc/emsvc/internal/alerting/store"
	"github.com/emsvc/emsvc/internal/daemon/task"
	"github.com/emsvc/emsvc/internal/pona/cluster"
	"github.com/emsvc/emsvc/location"
)

const (
	// alertReview bounds how long a step of the clock, or a disk that has been mended, goes unnoticed.
	alertReview = 10 * time.Second
	siteRadius  = 25_000 // metres
)

// alerts are the public warnings that the PONA has been given.
type alerts struct {
	*store.Store
	// loaded is closed once the stored ones are in. Publishing sooner would withdraw them.
	loaded                      chan struct{}
	toPublish, toSave, feedNews chan struct{}
	publishing                  sync.Mutex
	begun                       bool // the node has been given a set, if only an empty one
	published                   atomic.Pointer[[]publication]
	feeds                       feeds
}

type publication struct {
	bulletin.Bulletin
	hash [8]byte
}

func (b publication) active(now time.Time) bool {
	return !now.Before(b.Effective) && now.Before(b.Expires)
}

func newAlerts(stateDir string) *alerts {
	a := &alerts{
		Store: store.NewStore(stateDir), loaded: make(chan struct{}),
		toPublish: make(chan struct{}, 1), toSave: make(chan struct{}, 1), feedNews: make(chan struct{}, 1),
	}
	a.published.Store(new([]publication))
	return a
}

// ReloadAlerts takes up what `pona alerts` has written.
func (p *PONA) ReloadAlerts() error {
	if err := p.alerts.Load(time.Now()); err != nil { // the trouble is with another file than the command's
		p.health.raise(diskFailed, "a stored alert cannot be read: "+err.Error())
	}
	p.alertsChanged()
	return nil
}

// takeAlerts is for what comes over the network.
func (p *PONA) takeAlerts(source string, all []capxml.Alert) ([]store.Outcome, error) {
	now := time.Now()
	var messages []store.Message
	for _, a := range all {
		messages = append(messages, store.NewMessage(a, source, now))
	}
	<-p.alerts.loaded
	outcomes, err := p.alerts.Add(now, messages...)
	p.alertsChanged()
	for i, outcome := range outcomes {
		if outcome.Duplicate {
			p.health.count(alertRepeated)
			continue
		}
		if p.health.count(alertReceived); outcome.State == store.Withheld {
			p.health.count(alertWithheld)
		} else if doubts := all[i].Doubts; len(doubts) > 0 {
			p.health.raise(alertDoubted, fmt.Sprintf("alert %q from %s: %s", outcome.Identifier, source, doubts[0]))
		}
	}
	return outcomes, err
}

// alertsChanged publishes before it returns, and has keepAlerts see to the disk and to its timer.
func (p *PONA) alertsChanged() {
	p.publishAlerts()
	wake(p.alerts.toPublish)
}

func (p *PONA) receiveAlertRecord(r cluster.Record) {
	p.alerts.Receive(time.Now(), r)
	wake(p.alerts.toPublish)
}

// keepAlerts loads, publishes, saves and fetches, each out of the others' way and all out of the way of calls.
func (p *PONA) keepAlerts(ctx context.Context) {
	_ = p.ReloadAlerts() // it raises its own alarm
	if !closed(p.alerts.loaded) {
		close(p.alerts.loaded)
	}
	var tasks task.Group
	tasks.Go(ctx, func() { p.followFeeds(ctx) })
	tasks.Go(ctx, func() {
		for ctx.Err() == nil {
			select {
			case <-p.alerts.toSave:
				_ = p.saveAlerts() // likewise
			case <-ctx.Done():
			}
		}
	})
	for ctx.Err() == nil {
		until := p.publishAlerts()
		wake(p.alerts.toSave)
		select {
		case <-p.alerts.toPublish:
		case <-time.After(min(time.Until(until), alertReview)):
		case <-ctx.Done():
		}
	}
	tasks.Wait()
	_ = p.saveAlerts() // likewise
}

func (p *PONA) saveAlerts() error {
	if err := p.alerts.Save(); err != nil {
		p.health.raise(diskFailed, "alerts will not outlast a restart: "+err.Error())
		return errors.New("it is in force, but could not be stored, and will not outlast a restart")
	}
	return nil
}

func (p *PONA) publishAlerts() (until time.Time) {
	p.alerts.publishing.Lock()
	defer p.alerts.publishing.Unlock()
	now := time.Now()
	p.health.counts[alertShared].Add(uint64(p.alerts.Merge(now)))
	live, until := p.alerts.Live(now)
	live = p.config.Load().nearFirst(live)
	before := *p.alerts.published.Load()
	same := func(was publication, is bulletin.Bulletin) bool { return &was.Document[0] == &is.Document[0] }
	if !p.alerts.begun || !slices.EqualFunc(before, live, same) {
		p.alerts.begun = true
		p.node.Publish(live)
		after := make([]publication, len(live))
		for i, b := range live {
			if j := slices.IndexFunc(before, func(was publication) bool { return same(was, b) }); j >= 0 {
				after[i] = before[j]
			} else {
				after[i] = publication{b, bulletin.Identifier(b.Document)}
				p.health.count(alertPublished)
				p.log.Info("publishing an alert", "id", b.ID, "expires", b.Expires)
			}
		}
		p.alerts.published.Store(&after)
	}
	for _, r := range p.alerts.News(now) {
		p.cluster.Put(r)
	}
	return until
}

// nearFirst keeps a country's alerts from crowding the site's own out of the plane.
// The others still go, since a relay may be far from its PONA.
func (c *Config) nearFirst(all []bulletin.Bulletin) []bulletin.Bulletin {
	here := bulletin.Place{Geocodes: c.Geocodes}
	here.Add(location.Position{Latitude: c.Location.Latitude, Longitude: c.Location.Longitude, Radius: siteRadius})
	var near, far []bulletin.Bulletin
	for _, b := range all {
		if b.Area.Reaches(here) {
			near = append(near, b)
		} else {
			far = append(far, b)
		}
	}
	return append(near, far...)
}

func (a *alerts) countActive(now time.Time) (n int) {
	for _, b := range *a.published.Load() {
		if b.active(now) {
			n++
		}
	}
	return n
}
