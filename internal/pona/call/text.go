package call

import (
	"context"
	"strings"
	"time"

	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/pona/health"
	"github.com/emsvc/emsvc/internal/voip/rtt"
)

const (
	// typingPause ends a line for a PSAP that takes only messages. A caller may not get as far as pressing Enter.
	typingPause = 3 * time.Second
	// messageTimeout bounds the wait for the PSAP to take one message, and so how long the last one delays a hang-up.
	messageTimeout = 4 * time.Second
	maxOutbox      = 256
)

// textSender takes what the caller types to the PSAP. The text waits until the call is answered. It then goes as
// real-time text, or line by line in SIP messages if the PSAP takes no real-time text. The session's lock guards it.
type textSender struct {
	call      *call
	typed     string
	lastTyped time.Time
	outbox    []string
	// sending is set while a goroutine works through the outbox.
	sending bool
}

func (t *textSender) add(now time.Time, m connection.Message) {
	switch {
	case len(t.typed)+len(m.Text) > rtt.MaxUnsent, len(t.outbox) >= maxOutbox:
		t.reportFailure()
	case m.Whole:
		t.outbox = append(t.outbox, m.Text)
	default:
		t.typed += m.Text
		t.lastTyped = now
	}
	t.flush()
}

// reportFailure tells the terminal of every failure, or the next line would seem to have got through.
func (t *textSender) reportFailure() {
	c := t.call
	c.session.Health.Count(health.TextFailed)
	if c.session.conn.Queued() < maxQueuedMessages {
		c.sent.status = 0
	}
	c.sendStatus(connection.TextFailed)
}

// flushAll is [textSender.flush] for the end of the call. It includes a line that is not finished.
func (t *textSender) flushAll() {
	t.lastTyped = time.Time{}
	t.flush()
}

// flush sends what can be sent.
func (t *textSender) flush() {
	c := t.call
	if c.dialog == nil {
		return
	}
	if t.typed != "" && c.media.HasText() {
		accepted := c.media.Type(t.typed)
		if !accepted {
			t.reportFailure()
		}
		t.typed = ""
	}
	finished := strings.LastIndexByte(t.typed, '\n') + 1
	if time.Since(t.lastTyped) >= typingPause {
		finished = len(t.typed)
	}
	if lines := strings.TrimSpace(rtt.Erase(t.typed[:finished])); lines != "" {
		t.outbox = append(t.outbox, lines)
	}
	t.typed = t.typed[finished:]
	if len(t.outbox) > 0 && !t.sending {
		t.sending = true
		c.session.spawn(t.sendOutbox)
	}
}

// sendOutbox sends the messages one at a time. It runs without the lock.
func (t *textSender) sendOutbox() {
	failed := false
	for {
		var (
			text   string
			dialog Dialog
		)
		t.call.session.withLock(func(time.Time) { dialog, text = t.next(failed) })
		if dialog == nil {
			return
		}
		ctx, cancel := context.WithTimeout(context.Background(), messageTimeout)
		failed = dialog.Send(ctx, text) != nil
		cancel()
	}
}

// next returns the next message and the dialog to send it in. The dialog is nil when there is nothing more to send.
// If the call has ended meanwhile, the first failure ends the sending, and the dialog is then hung up.
func (t *textSender) next(lastFailed bool) (_ Dialog, text string) {
	c := t.call
	if lastFailed && !c.isOver() {
		t.reportFailure()
	}
	givesUp := lastFailed && c.isOver()
	t.sending = len(t.outbox) > 0 && c.dialog != nil && !givesUp
	if t.sending {
		text, t.outbox = t.outbox[0], t.outbox[1:]
		return c.dialog, text
	}
	if c.isOver() && c.dialog != nil {
		c.closeDialog(c.dialog)
	}
	return nil, ""
}
