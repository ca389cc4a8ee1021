package cluster

import (
	"log/slog"
	"slices"
	"strings"
	"sync"
	"time"
)

// flashFor is how long an alarm about a single event stays up.
const flashFor = 5 * time.Minute

// part is something that can be in trouble.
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
		return "something from NATS did not open"
	case oversizePart:
		return "a record is over NATS's max_payload, and is not shared"
	}
	return strings.TrimPrefix(string(p), "file ") + " may differ from the other PONAs'"
}

// troubles holds each part's latest failure, and logs only its beginning and its end.
type troubles struct {
	log     *slog.Logger
	mu      sync.Mutex
	current map[part]trouble
}

type trouble struct {
	cause error
	until time.Time // zero: until it is cleared
}

func (t trouble) holds() bool {
	return t.cause != nil && (t.until.IsZero() || time.Now().Before(t.until))
}

func (t *troubles) raise(p part, cause error) { t.set(p, trouble{cause: cause}) }

func (t *troubles) flash(p part, cause error) { t.set(p, trouble{cause, time.Now().Add(flashFor)}) }

func (t *troubles) clear(p part) { t.set(p, trouble{}) }

func (t *troubles) set(p part, now trouble) {
	t.mu.Lock()
	if t.current == nil {
		t.current = map[part]trouble{}
	}
	before := t.current[p]
	t.current[p] = now
	t.mu.Unlock()
	if now.holds() && !before.holds() {
		t.log.Warn(p.headline(), "cause", now.cause)
	} else if before.holds() && !now.holds() {
		t.log.Info("sharing through NATS again", "what", p)
	}
}

// alarms leaves out what merely follows from another.
func (t *troubles) alarms() (alarms []string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	noLink, noStore := t.current[linkPart].holds(), t.current[storePart].holds()
	for p, trouble := range t.current {
		if follows := p == storePart && noLink || p == filesPart && (noLink || noStore); trouble.holds() && !follows {
			alarms = append(alarms, p.headline()+": "+trouble.cause.Error())
		}
	}
	slices.Sort(alarms)
	return alarms
}
