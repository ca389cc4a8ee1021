package notify

import (
	"context"
	"crypto/rand"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/daemon/task"
	"github.com/emsvc/emsvc/internal/pona/callevent"
	"github.com/emsvc/emsvc/internal/pona/health"
)

// Observer is the [callevent.Observer] that posts a notice for each call.
// It posts one for a resumed call too: the queue sends that only to those who have not had it.
type Observer struct {
	callevent.Ignore
	Queue *Queue
	// CallbackURI returns the URI at which the site's own staff can call a token's caller.
	CallbackURI func(token string) string
	Health      *health.Registry
}

// Started implements [callevent.Observer].
func (o Observer) Started(c callevent.Call) {
	event := Called
	if c.Kind == callevent.Test {
		event = TestCalled
	}
	if c.Kind == callevent.Callback || !o.Queue.Wants(event) {
		return
	}
	// Finding the callback URI may take a system call, which an observer must not make.
	o.Health.Go("the notifier", func() {
		about := &Call{Kind: string(c.Kind), Service: c.Service, Location: c.Location.Place, Notes: c.Location.Notes, Number: c.Number}
		if event == Called {
			about.CallbackURI, about.CallbackNumber = o.CallbackURI(c.CallbackToken), c.CallbackNumber
		}
		o.Queue.Post(Notice{ID: c.ID, Event: event, Time: c.FirstStarted, PONA: c.PONA, Call: about})
	})
}

// AlarmTask returns the task that posts a notice when the alarms of a PONA have changed.
func (q *Queue) AlarmTask(pona chain.MAC, alarms func() []string) task.Task {
	// The digest outlives a restart of the task, so that no alarm is reported twice.
	var digest Digest
	return task.Task{Name: "alarm notices", Run: task.Every(time.Second, func(context.Context) {
		if !q.Wants(Alarmed) {
			return
		}
		changes := digest.Step(time.Now(), alarms())
		if changes != nil {
			q.Post(Notice{ID: rand.Text(), Event: Alarmed, Time: time.Now(), PONA: pona, Alarms: changes})
		}
	})}
}
