package gateway

import (
	"cmp"
	"context"
	"strings"
	"time"

	"github.com/emsvc/emsvc/internal/util/nowait"
	"github.com/emsvc/emsvc/terminal"
)

const (
	// replyTimeout is the longest that SendText waits. It ends before a SIP phone's transaction does, at 32 s (RFC 3261 §17.1.2.2).
	replyTimeout = 20 * time.Second
	// deliveryTimeout is how long a phone's text is retried. It is limited because the phone cannot withdraw the text.
	deliveryTimeout = 5 * time.Minute
	// phoneTextTimeout is how long a phone may take to accept one text.
	phoneTextTimeout = 8 * time.Second
	// maxQueuedTexts is how many texts may wait for a phone.
	maxQueuedTexts = 64
)

// TextResult is what became of a phone's text.
type TextResult int

// The results.
const (
	TextRefused   TextResult = iota // the phone should try elsewhere
	TextEmpty                       // it has only white space
	TextAccepted                    // it is on its way, and the phone gets a text if it is lost
	TextDelivered                   // a PSAP has it
)

// SendText passes on a text that a phone has sent outside a call. If the phone has a call to the same target,
// the text goes into that call. Otherwise it gets a line of its own, and is sent as `sos message` would send it.
func (g *Gateway) SendText(caller Caller, text string) TextResult {
	g.locate(&caller)
	if strings.TrimSpace(text) == "" { // A terminal would take an empty text for a call.
		return TextEmpty
	}
	for _, l := range g.openLines() {
		if l.state() != inCall || !l.caller.samePhone(caller) || l.caller.Target != caller.Target {
			continue
		}
		if err := l.terminal.Send(text); err == nil {
			return TextAccepted
		}
	}
	caller.TextOnly = true
	l := g.openLine(caller, sendingText)
	if l == nil {
		return TextRefused
	}
	results := make(chan TextResult, 1)
	reply := func(result TextResult) { nowait.Send(results, result) } // Only the first reply is read.
	go l.run(func() { l.deliverText(text, reply) })
	return <-results
}

// deliverText returns once the text has been delivered or given up. It calls reply at least once.
func (l *line) deliverText(text string, reply func(TextResult)) {
	g := l.gateway
	defer reply(TextRefused)
	if err := l.terminal.Call(l.caller.request(text)); err != nil {
		g.health.raise(noPONA, "a text could not be sent: "+err.Error()+"; check the gateway's log, and make a test call")
		return
	}
	l.startSaving()
	replyDue := time.After(min(cmp.Or(g.config.Timeout, replyTimeout), replyTimeout))
	giveUp := time.After(deliveryTimeout)
	reachedPONA := false
	for {
		select {
		case <-l.ctx.Done():
			l.terminal.Hangup()
			g.config.Log.Warn("a phone's text was dropped before its delivery was confirmed, because its line was closed: check in the PONA's call records whether it arrived")
			return
		case <-giveUp:
			l.terminal.Hangup()
			l.reportLostText()
			return
		case <-replyDue:
			if !reachedPONA {
				g.health.raise(noPONA, "a text found no PONA, and its phone was told to try elsewhere: check the gateway's uplink and that a PONA is running")
				l.terminal.Hangup()
				return
			}
			reply(TextAccepted)
		case e, open := <-l.terminal.Events():
			switch {
			case !open: // The line is about to close, so the phone is told directly.
				l.gateway.health.raise(textFailed, lostTextAlarm)
				l.sendText(lostTextNotice)
				return
			case e.Kind == terminal.Calling:
				reachedPONA = true
			case e.Kind == terminal.Text:
				l.queueText(e.Text)
			case e.Kind == terminal.Ended && e.Reason == terminal.Delivered:
				g.health.count(messageSent)
				reply(TextDelivered)
				return
			case e.Kind == terminal.Ended:
				l.reportLostText()
				return
			}
		}
	}
}

const (
	lostTextAlarm  = "a phone's text reached no PSAP: check the PONA's alarms, and that the PSAP accepts SIP MESSAGE"
	lostTextNotice = "Your text was NOT delivered. Make a voice call if you can."
)

// reportLostText tells the caller that a text was not delivered. The caller would otherwise wait for help that nobody has been asked for.
func (l *line) reportLostText() {
	l.gateway.health.raise(textFailed, lostTextAlarm)
	l.queueText(lostTextNotice)
}

// queueText queues a text for the phone.
func (l *line) queueText(text string) {
	if text == "" {
		return
	}
	queued := nowait.Send(l.texts, text)
	if !queued {
		l.gateway.health.count(textFailed)
	}
}

// sendTexts sends the queued texts in order, until the line ends.
func (l *line) sendTexts() {
	for {
		select {
		case <-l.ctx.Done():
			return
		case text := <-l.texts:
			l.gateway.Guard(func() { l.sendText(text) })
		}
	}
}

// sendText tries within the call first. It then tries outside the call, which is the only form that many phones accept.
func (l *line) sendText(text string) {
	ctx, cancel := context.WithTimeout(l.ctx, phoneTextTimeout)
	defer cancel()
	if dialog := l.dialog.Load(); dialog != nil {
		if err := (*dialog).Send(ctx, text); err == nil {
			return
		}
	}
	address, err := l.findPeer(ctx)
	if err == nil {
		err = l.front.SendText(ctx, l.caller, address, text)
	}
	if err != nil {
		l.gateway.health.raise(textFailed, "a phone did not take a call-taker's text: "+err.Error()+"; check that the phone is reachable and accepts SIP MESSAGE")
	}
}
