package call

import (
	"context"
	"errors"
	"time"

	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/pona/callevent"
	"github.com/emsvc/emsvc/internal/pona/health"
	"github.com/emsvc/emsvc/internal/voip/codec"
	"github.com/emsvc/emsvc/internal/voip/rtpbridge"
	"github.com/emsvc/emsvc/sip"
)

// maxTestDuration is the longest that a test call lasts.
const maxTestDuration = time.Minute

// call is one call, callback, test or text. Its session's lock guards it.
type call struct {
	session *session
	// id is the number that the terminal and the PONA know the call by.
	id    uint32
	kind  kind
	state state
	// started is when the call was queued, and then when it left the queue.
	started time.Time

	// incident is the ID that the PSAP and the observers know the call by. It and ctx
	// are set before any other goroutine has the call, and may be read without the lock.
	incident string
	// ctx ends with the call. endReason then says why, and may be read without the lock too.
	ctx       context.Context
	cancel    context.CancelFunc
	endReason connection.Reason

	queue *queueEntry // nil once the call has left the queue
	slot  *slot       // nil for a callback, which needs none
	// media is nil for a text, for an echo, and while the call waits for a free RTP port.
	media MediaSession
	// dialog is nil until the PSAP has answered, and while the call is reconnecting.
	dialog Dialog

	offer    *callbackOffer // nil unless the call began here as a callback
	location locationUpdater
	recovery recovery
	sent     lastSent
	text     textSender
}

// begin makes the call its session's call in progress.
func (c *call) begin(now time.Time) {
	s := c.session
	c.started = now
	c.location.call, c.recovery.call, c.text.call = c, c, c
	c.ctx, c.cancel = context.WithCancel(context.Background())
	s.call = c
	s.inCall.Store(true)
	s.inProgress.Add(1)
}

// whileCurrent wraps work that must not be done once the call is over. It does not need the lock.
func (c *call) whileCurrent(do work) work {
	return func(now time.Time) {
		if c.session.call == c {
			do(now)
		}
	}
}

// withLock waits for the session's lock, and does the work unless the call is over.
func (c *call) withLock(do work) { c.session.withLock(c.whileCurrent(do)) }

// send sends the terminal a message about the call.
func (c *call) send(m connection.Message) {
	m.CallID = c.id
	c.session.conn.Send(m)
}

// openMedia opens the call's RTP sockets, and reports whether it could.
func (c *call) openMedia() bool {
	s, settings := c.session, c.session.Settings()
	config := rtpbridge.Config{
		Listen:    settings.MediaAddress,
		DSCP:      settings.MediaDSCP,
		Codecs:    codec.Codecs(s.lastRequest.Formats),
		Languages: sip.LanguageTags(s.lastRequest.Languages),
		Terminal:  psapSide{c},
		Crashed:   s.Health.RaiseBug,
	}
	media, err := s.Media.OpenMedia(config, s.inProgress.Load())
	if err != nil {
		s.Health.Raise(health.NoMediaPort, err.Error())
		return false
	}
	c.media = media
	return true
}

// connect joins an answered SIP dialog to the call, for as long as both last. It takes the lock.
// The counter says how the dialog came about.
func (c *call) connect(dialog Dialog, how health.Counter) {
	s := c.session
	s.withLock(func(now time.Time) {
		if c.isOver() {
			c.closeDialog(dialog)
			return
		}
		c.dialog, s.inherited = dialog, nil
		if c.state != resuming {
			c.enter(active)
		}
		s.save()
		s.Health.Count(how)
		s.observe(func(o callevent.Observer) { o.Answered(c.incident) })
		c.sendAnswer()
		c.text.flush()
		if how == health.CallbackAnswered {
			c.location.noteCallbackAnswered()
		}
		c.location.update()
		if how == health.CallResumed {
			c.recovery.verifyDialog(now)
		}
	})
	s.spawn(func() { c.awaitHangup(dialog) })
}

// awaitHangup ends the call when its dialog has ended. It runs without the lock.
func (c *call) awaitHangup(dialog Dialog) {
	<-dialog.Done()
	reason := connection.HungUp
	if errors.Is(dialog.Err(), sip.ErrExpired) {
		reason = connection.Lost
	}
	// The mailbox keeps the end behind any text that the PSAP sent before it.
	c.session.post(c.whileCurrent(func(time.Time) {
		if c.dialog == dialog {
			c.endAndTellTerminal(reason)
		}
	}))
}

// dialogID returns the SIP Call-ID, or "" if the call has not been answered.
func (c *call) dialogID() string {
	switch {
	case c.dialog != nil:
		return c.dialog.Dialog().CallID
	case c.session.inherited != nil:
		return c.session.inherited.SIP.Dialog.CallID
	}
	return ""
}

// handleMessage takes what the terminal sends within the call.
func (c *call) handleMessage(now time.Time, m connection.Message) {
	switch {
	case m.Type == connection.End:
		c.end(m.Reason)
	case c.awaitsTerminal():
		c.offer.handleReply(m)
	case m.Type == connection.Call, m.Type == connection.Answer:
		c.confirm(now)
	case c.isEcho() && (m.Type == connection.Text || m.Type == connection.Digits):
		c.send(m)
	case c.media == nil:
	case m.Type == connection.Text:
		c.text.add(now, m)
	case m.Type == connection.Digits:
		c.media.Press(m.Text)
	}
}

// receiveMedia passes one of the terminal's RTP packets on.
func (c *call) receiveMedia(stream uint8, packet []byte) {
	switch {
	case c.isEcho():
		c.session.conn.SendMedia(stream, packet)
	case c.media != nil && !c.awaitsTerminal():
		valid := c.media.Up(stream, packet)
		if !valid {
			c.session.Health.Count(health.BadMedia)
		}
	}
}

// checkTimeouts runs every checkInterval.
func (c *call) checkTimeouts(now time.Time) {
	s, settings := c.session, c.session.Settings()
	silence := s.silence(now, c.started)
	switch {
	case c.awaitsTerminal():
		if silence > settings.PageFor {
			s.discardUnsent() // Otherwise the terminal would ring when it comes back, with nobody there.
			c.endAndTellTerminal(connection.Lost)
		}
	case c.recovery.terminalHasLostCall(now):
		c.endAndTellTerminal(connection.Lost)
	case silence > callTimeout:
		s.Health.Count(health.TerminalLost)
		if c.mayBeTakenOver(now) {
			c.handOver(connection.Lost)
			s.sendEnd(c.id, connection.Lost)
		} else {
			c.endAndTellTerminal(connection.Lost)
		}
	case c.kind == testCall && now.Sub(c.started) > maxTestDuration:
		c.endAndTellTerminal(connection.HungUp)
	case c.kind != testCall && now.Add(settings.CallbackWindow/2).After(s.expires):
		s.renewBinding(now) // A long call must not outlast its own binding.
	default:
		c.text.flush()
		c.recovery.verifyDialogIfSilent(now)
	}
}
