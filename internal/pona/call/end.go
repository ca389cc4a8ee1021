package call

import (
	"time"

	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/pona/callevent"
)

// end ends the call, and hangs up at the PSAP. It sends the terminal nothing.
func (c *call) end(reason connection.Reason) { c.finish(ended, reason) }

func (c *call) endAndTellTerminal(reason connection.Reason) {
	c.end(reason)
	c.session.sendEnd(c.id, reason)
}

// handOver lets go of a call that goes on in another process. It sends nothing to the PSAP or the terminal.
func (c *call) handOver(reason connection.Reason) { c.finish(handedOver, reason) }

// finish is the one way in which a call in progress ends. The final state is ended or handedOver.
func (c *call) finish(final state, reason connection.Reason) {
	s, now := c.session, time.Now()
	if final == ended {
		c.text.flushAll()
	}
	if reason == connection.HungUp || reason == connection.Delivered || c.awaitsTerminal() {
		s.lastEnded = new(c.id)
	}
	// A callback that nobody took must not keep the binding alive for ever.
	renewsWindow := c.kind != callbackCall || c.isAnswered()

	c.enter(final)
	c.endReason = reason
	c.cancel()
	s.call, s.inherited, s.lastActive = nil, nil, now
	s.inCall.Store(false)
	s.slots.release(c.slot)
	defer s.inProgress.Add(-1) // Whoever sees the count fall may rely on the binding.

	c.reportEnd(now)
	c.closePSAPSide()
	switch {
	case c.kind == testCall:
	case renewsWindow:
		s.renewBinding(now)
	default:
		s.save()
	}
}

func (c *call) reportEnd(now time.Time) {
	end := callevent.End{Time: now, Reason: c.endReason.String(), HandedOver: c.state == handedOver}
	if c.media != nil {
		up, down := c.media.Loss()
		end.FromCaller, end.FromPSAP = callevent.Packets(up), callevent.Packets(down)
	}
	c.session.observe(func(o callevent.Observer) { o.Ended(c.incident, end) })
	message := "call ended"
	if end.HandedOver {
		message = "call handed over to another process"
	}
	c.session.Log.Info(message, "call", c.incident, "reason", c.endReason, "lasted", now.Sub(c.started).Round(time.Millisecond))
}

func (c *call) closePSAPSide() {
	switch {
	case c.media == nil:
	case c.state == handedOver:
		c.media.Abandon()
	default:
		c.media.Close() // That sends the last real-time text, ahead of the BYE.
	}
	// If the caller's last messages are still being sent, their sender hangs up afterwards.
	if c.dialog != nil && (c.state == handedOver || !c.text.sending) {
		c.closeDialog(c.dialog)
	}
}

// closeDialog ends the dialog of a call that is over. A dialog that another process uses gets no BYE.
func (c *call) closeDialog(dialog Dialog) {
	if c.state == handedOver {
		dialog.Release()
	} else {
		dialog.Hangup()
	}
}
