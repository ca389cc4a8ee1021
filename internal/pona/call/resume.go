package call

import (
	"cmp"
	"time"

	"github.com/emsvc/emsvc/callback"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/pona/health"
	"github.com/emsvc/emsvc/internal/voip/codec"
)

// A call outlives its process. The PONA's next process resumes it from its binding, or another PONA does so when the
// terminal reaches that one. Both ends are then checked: the terminal must confirm that it still has the call, and the
// PSAP must show that it still has the dialog. If the dialog is gone, a PSAP is called again for the same incident.

// Resume takes up the calls that this PONA's previous process had. It returns once they answer their PSAPs again.
func (ctl *Controller) Resume(inCall []callback.Binding) {
	for _, b := range inCall {
		s := ctl.restore(b)
		if s == nil {
			continue
		}
		var resumeDialog func()
		s.withLock(func(now time.Time) {
			if s.inherited == nil {
				s.save() // The call had not been answered. It is placed again if the terminal asks.
				return
			}
			resumeDialog = s.resumeCall(now)
		})
		if resumeDialog != nil {
			s.guard(resumeDialog)
		}
	}
}

// takeOwnership follows a terminal's proof that it is with this PONA, after
// either end has restarted, or after the terminal has been with another PONA.
func (s *session) takeOwnership(now time.Time, restarted bool) {
	switch c := s.call; {
	case c == nil && s.inherited != nil:
		if resumeDialog := s.resumeCall(now); resumeDialog != nil {
			s.spawn(resumeDialog)
		}
	case c == nil || !restarted:
	case c.awaitsTerminal():
		c.offer.send()
	case c.state != resuming: // The terminal has restarted, and lost the call.
		c.endAndTellTerminal(connection.Lost)
	}
	s.claim(now)
	if s.call != nil {
		s.call.recovery.terminalSeen = now
	}
}

// resumeCall makes the inherited call the call in progress. It returns the rest of the work, which must run without the lock.
// The result is nil if there is no RTP port. The terminal's call is then a new one, which waits for a port.
func (s *session) resumeCall(now time.Time) (resumeDialog func()) {
	saved := *s.inherited
	c := &call{session: s, id: saved.ID, kind: callbackCall, state: resuming}
	d := s.describe(c.id)
	c.incident = d.emergency.Incident
	c.begin(now)
	if !saved.Callback {
		c.kind, c.slot = voiceCall, &slot{source: s.source()}
		s.slots.force(c.slot)
	}
	event := c.startEvent(&d)
	event.Resumed, event.FirstStarted = true, saved.SIP.Began
	c.reportStart(event)
	c.location.noteSent(&d.emergency)
	opened := c.openMedia()
	if !opened {
		c.end(connection.Lost)
		return nil
	}
	return func() {
		dialog, err := s.PSAP.Resume(saved.SIP, s.Settings().NamedRoutes, d.emergency, c.media, psapSide{c})
		if err != nil {
			c.withLock(func(time.Time) { c.redial(saved.SIP.Dialog.CallID, err) })
			return
		}
		s.Log.Info("call resumed", "call", c.incident, "from_another_pona", dialog.Displaced())
		c.connect(dialog, health.CallResumed)
	}
}

// confirm takes the terminal's repeat of its Call or Answer. It says that the
// terminal still has the call, and has been in touch with another process.
func (c *call) confirm(now time.Time) {
	s := c.session
	if c.state == resuming && c.dialog != nil {
		c.enter(active)
	} else if c.state == resuming {
		c.enter(reconnecting)
	}
	s.claim(now)
	switch {
	case s.inherited != nil: // The terminal is told once the dialog has been resumed.
	case c.isAnswered():
		c.sendAnswer()
	default:
		c.send(connection.Message{Type: connection.Media, Formats: codec.Describe(c.sent.codecs...)})
	}
	c.recovery.verifyDialog(now)
	c.location.update()
}

// redial calls a PSAP again for a call whose dialog is lost, so that the caller need not dial.
func (c *call) redial(lostDialogID string, cause error) {
	s, old := c.session, c.dialog
	s.Health.Raise(health.CallRedialled, "a call could not be resumed, and was dialled again: "+cause.Error()+"; tell the PSAP that both calls are the same incident")
	c.dialog, s.inherited = nil, nil
	c.recovery = recovery{call: c, terminalSeen: c.recovery.terminalSeen}
	if old != nil {
		old.Hangup()
	}
	switch c.state {
	case resuming: // Nobody may be there. If somebody is, their call is a new one.
		c.end(connection.Lost)
		return
	case active:
		c.enter(reconnecting)
	}
	d := s.describe(c.id)
	e := d.emergency
	e.Continues = lostDialogID
	e.Notes = append([]string{"This continues a call from the same caller that broke off a moment ago. It is the same incident."}, e.Notes...)
	c.location.noteSent(&e)
	c.sendStatus(connection.Rerouting)
	s.save()
	s.spawn(func() { c.dial(s.Locator.AwaitRoutes(c.ctx, e.Service, d.where.Routable()), e) })
}

// replaceLostCallback places a call for a terminal that is in a callback of which the PONA has no record.
// The caller was talking to a PSAP, and so gets one again.
func (s *session) replaceLostCallback(now time.Time, answer connection.Message) {
	if s.call != nil { // This is an earlier call, whose end did not reach this PONA.
		s.call.end(connection.Lost)
	}
	s.Health.Raise(health.CallRedialled, "a callback could not be resumed, and became a new emergency call: tell the PSAP that it is the same incident")
	s.enqueue(now, connection.Message{
		Type:      connection.Call,
		CallID:    answer.CallID,
		Formats:   answer.Formats,
		Target:    cmp.Or(answer.Target, s.lastRequest.Target, "sos"),
		Number:    cmp.Or(answer.Number, s.lastRequest.Number),
		Languages: s.lastRequest.Languages,
	})
}
