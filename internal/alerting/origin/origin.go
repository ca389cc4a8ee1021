// Package origin is where public alerts enter a site. It is an optional feature of the PONA.
//
// It takes Common Alerting Protocol (CAP) alerts from files, HTTP, feeds and other PONAs, keeps
// them in a store, and publishes those that are in force to the PONA's node, which floods them to the relays.
//
// An [Origin] is safe for concurrent use. One lock serialises publishing. Readers see an immutable list.
package origin

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/emsvc/emsvc/internal/alerting/bulletin"
	"github.com/emsvc/emsvc/internal/alerting/capxml"
	"github.com/emsvc/emsvc/internal/alerting/feed"
	"github.com/emsvc/emsvc/internal/alerting/store"
	"github.com/emsvc/emsvc/internal/daemon/task"
	"github.com/emsvc/emsvc/internal/pona/cluster"
	"github.com/emsvc/emsvc/internal/pona/health"
	"github.com/emsvc/emsvc/internal/util/nowait"
)

const (
	// reviewInterval bounds how long a step of the clock, or a disk that works again, goes unnoticed.
	reviewInterval = 10 * time.Second
	// SiteRadius is how far from the PONA an alert counts as the site's own, in metres.
	SiteRadius = 25_000
)

// Settings is the feature's part of the configuration. It is not changed once it is in use.
type Settings struct {
	// Site is the area around the PONA. Alerts for it are published first.
	Site  bulletin.Place
	Feeds map[string]feed.Config
	// Token is what a sender by HTTP must show. Without one, no alert is taken that way.
	Token string
}

// Deps is everything that the feature depends on.
type Deps struct {
	StateDir string
	Settings func() *Settings
	// Publish gives the node all the alerts that are in force or pending. Share gives a record to the other PONAs.
	Publish func([]bulletin.Bulletin)
	Share   func(cluster.Record)
	Dial    func(ctx context.Context, network, address string) (net.Conn, error)
	Health  *health.Registry
	Log     *slog.Logger
}

// Origin is the public alerts of one PONA.
type Origin struct {
	deps  Deps
	store *store.Store
	feeds feedStatuses
	// loaded is closed once the stored alerts have been read. Publishing sooner would withdraw them from the site.
	loaded     chan struct{}
	markLoaded func()

	toPublish, toSave, feedsChanged nowait.Signal

	publishing sync.Mutex
	// published is nil until the node has been given a list, if only an empty one.
	published atomic.Pointer[[]publication]
}

// publication is an alert that the node has been given, with the hash that access points advertise for it.
type publication struct {
	bulletin.Bulletin
	hash [8]byte
}

func (p publication) isActive(now time.Time) bool {
	return !now.Before(p.Effective) && now.Before(p.Expires)
}

// New returns an origin that has read nothing yet.
func New(deps Deps) *Origin {
	o := &Origin{deps: deps, store: store.NewStore(deps.StateDir), loaded: make(chan struct{})}
	o.markLoaded = sync.OnceFunc(func() { close(o.loaded) })
	o.toPublish, o.toSave, o.feedsChanged = nowait.NewSignal(), nowait.NewSignal(), nowait.NewSignal()
	return o
}

// Tasks returns the tasks that publish, save and fetch. They are separate, so that a slow disk or feed delays no alert.
func (o *Origin) Tasks() []task.Task {
	return []task.Task{
		{Name: "alert publisher", Run: task.Loop(o.runPublisher)},
		{Name: "alert store", Run: task.Loop(o.runSaver)},
		{Name: "alert feeds", Run: task.Loop(o.runFeeds)},
	}
}

func (o *Origin) runPublisher(ctx context.Context) {
	o.Reload()
	o.markLoaded()
	for ctx.Err() == nil {
		nextChange := o.publish()
		o.toSave.Raise()
		select {
		case <-o.toPublish:
		case <-time.After(min(time.Until(nextChange), reviewInterval)):
		case <-ctx.Done():
		}
	}
}

func (o *Origin) runSaver(ctx context.Context) {
	for o.toSave.Await(ctx) {
		_ = o.save() // It raises its own alarm.
	}
	_ = o.save()
}

func (o *Origin) save() error {
	if err := o.store.Save(); err != nil {
		o.deps.Health.Raise(health.DiskFailed, "alerts will not survive a restart: "+err.Error()+"; check the state directory's free space and permissions")
		return errors.New("the alert is in force, but could not be stored, and will not survive a restart")
	}
	return nil
}

// Reload takes up what `pona alerts` has written. A file that cannot be read raises an alarm.
func (o *Origin) Reload() {
	if err := o.store.Load(time.Now()); err != nil {
		o.deps.Health.Raise(health.DiskFailed, "a stored alert cannot be read: "+err.Error()+"; remove its file, and add the alert again if it still applies")
	}
	o.publishNow()
}

// take stores and publishes alerts that have come over the network.
func (o *Origin) take(ctx context.Context, source string, alerts []capxml.Alert) ([]store.Outcome, error) {
	now := time.Now()
	var messages []store.Message
	for _, a := range alerts {
		messages = append(messages, store.NewMessage(a, source, now))
	}
	select {
	case <-o.loaded:
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	outcomes, err := o.store.Add(now, messages...)
	o.publishNow()
	for i, outcome := range outcomes {
		o.count(source, outcome, alerts[i])
	}
	return outcomes, err
}

func (o *Origin) count(source string, outcome store.Outcome, alert capxml.Alert) {
	counters := o.deps.Health
	if outcome.Duplicate {
		counters.Count(health.AlertRepeated)
		return
	}
	counters.Count(health.AlertReceived)
	if outcome.State == store.Withheld {
		counters.Count(health.AlertWithheld)
	} else if len(alert.Warnings) > 0 {
		counters.Raise(health.AlertDoubtful, fmt.Sprintf("alert %q from %s: %s", outcome.Identifier, source, alert.Warnings[0]))
	}
}

// publishNow publishes before it returns. It also wakes the publisher's task, which sets its timer anew and has the store saved.
func (o *Origin) publishNow() {
	defer o.toPublish.Raise()
	o.publish()
}

// publish gives the node the alerts if they have changed, and returns when they will next change by themselves.
func (o *Origin) publish() (nextChange time.Time) {
	o.publishing.Lock()
	defer o.publishing.Unlock()
	now := time.Now()
	o.deps.Health.Add(health.AlertShared, uint64(o.store.Merge(now)))
	live, nextChange := o.store.Live(now)
	live = nearFirst(live, o.deps.Settings().Site)
	if before := o.publications(); o.published.Load() == nil || !slices.EqualFunc(before, live, isSame) {
		o.deps.Publish(live)
		o.published.Store(new(o.notePublished(before, live)))
	}
	for _, r := range o.store.News(now) {
		o.deps.Share(r)
	}
	return nextChange
}

// isSame compares the addresses of the documents. The store gives out the same bytes for as long as an alert is unchanged.
func isSame(p publication, b bulletin.Bulletin) bool { return &p.Document[0] == &b.Document[0] }

// notePublished returns the new list of publications. It counts and logs those that the old list lacks.
func (o *Origin) notePublished(before []publication, live []bulletin.Bulletin) []publication {
	after := make([]publication, len(live))
	for i, b := range live {
		if at := slices.IndexFunc(before, func(p publication) bool { return isSame(p, b) }); at >= 0 {
			after[i] = before[at]
			continue
		}
		after[i] = publication{b, bulletin.Identifier(b.Document)}
		o.deps.Health.Count(health.AlertPublished)
		o.deps.Log.Info("publishing an alert", "id", b.ID, "expires", b.Expires)
	}
	return after
}

// nearFirst puts the site's own alerts first, because relays hold only so many and a feed may bring a whole country's.
// The other alerts are still published, since a relay may be far from its PONA.
func nearFirst(all []bulletin.Bulletin, site bulletin.Place) []bulletin.Bulletin {
	var near, far []bulletin.Bulletin
	for _, b := range all {
		if b.Area.Reaches(site) {
			near = append(near, b)
		} else {
			far = append(far, b)
		}
	}
	return append(near, far...)
}

func (o *Origin) publications() []publication {
	if published := o.published.Load(); published != nil {
		return *published
	}
	return nil
}

// Active returns how many alerts are in force.
func (o *Origin) Active() (n int) {
	for _, p := range o.publications() {
		if p.isActive(time.Now()) {
			n++
		}
	}
	return n
}

// Published returns the alerts that are in force or pending.
func (o *Origin) Published() (all []capxml.Alert) {
	for _, p := range o.publications() {
		alerts, _ := capxml.Read(p.Document) // It was read before it was published.
		all = append(all, alerts...)
	}
	return all
}

// RecordKinds are the kinds of the records that [Origin.Records] returns and [Origin.Merge] takes.
var RecordKinds = []cluster.Kind{store.HeadKind, store.PieceKind}

// Records returns the alerts as records for the other PONAs.
func (o *Origin) Records() []cluster.Record { return o.store.Records(time.Now()) }

// Merge takes another PONA's record.
func (o *Origin) Merge(r cluster.Record) {
	o.store.Receive(time.Now(), r)
	o.toPublish.Raise()
}
