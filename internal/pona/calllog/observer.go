package calllog

import (
	"cmp"
	"sync/atomic"
	"time"

	"github.com/emsvc/emsvc/internal/daemon/metrics"
	"github.com/emsvc/emsvc/internal/pona/callevent"
)

// ListRequest is the control request with which commands read a running PONA's records.
const ListRequest = "calls"

// Observer is the [callevent.Observer] that writes each call's record. It also keeps the totals that the metrics show.
type Observer struct {
	Log *Log
	// AnswerTimes is the time from the start of each real call to the PSAP's answer.
	AnswerTimes metrics.Seconds
	// Received and Lost count the audio packets of the calls that have ended.
	Received, Lost atomic.Uint64
}

// Started implements [callevent.Observer].
func (o *Observer) Started(c callevent.Call) {
	r := Record{
		ID:             c.ID,
		Kind:           Kind(c.Kind),
		PONA:           c.PONA,
		Follows:        c.Follows,
		Service:        c.Service,
		Dialled:        c.Dialled,
		Terminal:       c.Terminal,
		Number:         c.Number,
		CallbackNumber: c.CallbackNumber,
		CallerLocation: recordedLocation(c.Location),
		Started:        c.Started,
	}
	if c.Resumed {
		r.Answered, r.PickUps = c.Started, 1
	}
	o.Log.Begin(r)
}

func recordedLocation(l callevent.Location) CallerLocation {
	recorded := CallerLocation{Location: l.Place, Method: l.Method, Why: l.Steps, Notes: l.Notes}
	for _, hop := range l.Chain {
		recorded.Chain = append(recorded.Chain, Hop{Node: hop.Node, Port: hop.Port, Medium: hop.Medium.String(), Verified: hop.Verified})
	}
	return recorded
}

// RouteTrying implements [callevent.Observer].
func (o *Observer) RouteTrying(id, uri string) {
	o.Log.Update(id, func(r *Record) { r.Trying = Attempt{URI: uri, Started: time.Now()} })
}

// RouteTried implements [callevent.Observer].
func (o *Observer) RouteTried(id, problem string) {
	o.Log.Update(id, func(r *Record) { r.Tried(time.Now(), problem) })
}

// Ringing implements [callevent.Observer].
func (o *Observer) Ringing(id string) {
	o.Log.Update(id, func(r *Record) { r.Rang = cmp.Or(r.Rang, time.Now()) })
}

// Answered implements [callevent.Observer].
func (o *Observer) Answered(id string) {
	o.Log.Update(id, func(r *Record) {
		if !r.Answered.IsZero() {
			return
		}
		r.Answered = time.Now()
		if r.Kind == Call {
			o.AnswerTimes.Observe(r.Answered.Sub(r.Started).Seconds())
		}
	})
}

// Moved implements [callevent.Observer].
func (o *Observer) Moved(id string, to callevent.Location, how callevent.Move) {
	recorded := recordedLocation(to)
	o.Log.Update(id, func(r *Record) {
		switch how {
		case callevent.PathChanged:
			r.Chain = recorded.Chain
		case callevent.PlaceChanged:
			r.CallerLocation = recorded
			r.Moves++
		case callevent.FoundForCallback:
			r.CallerLocation = recorded
		}
	})
}

// Ended implements [callevent.Observer].
func (o *Observer) Ended(id string, end callevent.End) {
	o.Received.Add(end.FromCaller.Received + end.FromPSAP.Received)
	o.Lost.Add(end.FromCaller.Lost + end.FromPSAP.Lost)
	o.Log.Update(id, func(r *Record) {
		r.Tried(end.Time, "had not answered when the call ended")
		r.Ended, r.Outcome = end.Time, end.Reason
		if end.HandedOver {
			r.Outcome = HandedOver
		}
		r.FromCaller.Add(Packets(end.FromCaller))
		r.FromPSAP.Add(Packets(end.FromPSAP))
	})
}
