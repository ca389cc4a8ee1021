package cluster

import (
	"log/slog"
	"slices"
	"strings"
	"sync"
	"time"
)

// eventAlarmFor is how long the alarm about a single event stands.
const eventAlarmFor = 5 * time.Minute

// part names a part of the cluster that can have an alarm.
type part string

const (
	linkPart       part = "messages"
	storePart      part = "records"
	filesPart      part = "files"
	unreadablePart part = "unreadable"
	oversizePart   part = "oversize"
)

func filePart(name string) part { return part("file " + name) }

func (p part) headline() string {
	switch p {
	case linkPart:
		return "not connected to NATS, so this PONA works alone"
	case storePart:
		return "NATS JetStream is unavailable, so records wait to be stored"
	case filesPart:
		return "files cannot be shared through NATS"
	case unreadablePart:
		return "data from NATS could not be decrypted"
	case oversizePart:
		return "a record is over NATS's max_payload, and is not shared"
	}
	return strings.TrimPrefix(string(p), "file ") + " may differ from the other PONAs'"
}

// advice says what the operator should do about the part's alarm.
func (p part) advice() string {
	switch p {
	case linkPart:
		return "check the NATS servers and [cluster]"
	case storePart, filesPart:
		return "check that JetStream is enabled, and that most NATS servers are running"
	case unreadablePart:
		return "check that all PONAs have the same site.key and compatible versions"
	case oversizePart:
		return "raise max_payload on the NATS servers"
	}
	return "check NATS and the state directory"
}

// problems holds the latest failure of each part. It logs only when a part starts failing, and when it recovers.
type problems struct {
	log     *slog.Logger
	mu      sync.Mutex
	current map[part]problem
}

type problem struct {
	cause error
	until time.Time // zero if the problem lasts until it is cleared
}

func (t problem) active() bool {
	return t.cause != nil && (t.until.IsZero() || time.Now().Before(t.until))
}

func (t *problems) raise(p part, cause error) { t.set(p, problem{cause: cause}) }

func (t *problems) raiseBriefly(p part, cause error) {
	t.set(p, problem{cause, time.Now().Add(eventAlarmFor)})
}

func (t *problems) clear(p part) { t.set(p, problem{}) }

func (t *problems) set(p part, now problem) {
	before := t.swap(p, now)
	if now.active() && !before.active() {
		t.log.Warn(p.headline(), "cause", now.cause)
	} else if before.active() && !now.active() {
		t.log.Info("sharing through NATS again", "what", p)
	}
}

func (t *problems) swap(p part, now problem) (before problem) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.current == nil {
		t.current = map[part]problem{}
	}
	before = t.current[p]
	t.current[p] = now
	return before
}

// alarms returns an alarm for each active problem, except one that only follows from another.
func (t *problems) alarms() (alarms []string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	noLink, noStore := t.current[linkPart].active(), t.current[storePart].active()
	for p, current := range t.current {
		follows := p == storePart && noLink || p == filesPart && (noLink || noStore)
		if current.active() && !follows {
			alarms = append(alarms, p.headline()+": "+current.cause.Error()+"; "+p.advice())
		}
	}
	slices.Sort(alarms)
	return alarms
}
