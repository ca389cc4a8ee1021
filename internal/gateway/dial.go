package gateway

import (
	"context"
	"errors"
	"time"

	"github.com/emsvc/emsvc/terminal"
)

// ringInterval is how often a waiting phone is told again that its call is ringing.
// A proxy would otherwise give up on a call that is in a queue (RFC 3261 §13.3.1.1).
const ringInterval = 50 * time.Second

var errCrashed = errors.New("the gateway crashed while handling it")

// Dial makes a phone's emergency call. It returns once the call has been answered or has failed, and the line goes on by itself.
// If in was not answered, the front should tell the phone to try elsewhere.
func (g *Gateway) Dial(caller Caller, in Incoming) {
	g.locate(&caller)
	l := g.openLine(caller, dialling)
	if l == nil {
		return
	}
	c := &Call{line: l}
	var dialog Dialog
	g.Guard(func() { dialog = c.setUp(in) })
	go l.run(func() {
		defer c.closeMedia()
		if dialog == nil {
			l.terminal.Hangup()
			return
		}
		l.wasAnswered.Store(true)
		g.health.count(answered)
		c.talk(dialog)
	})
}

// setUp places the call and waits for the answer. It returns nil if none comes.
func (c *Call) setUp(in Incoming) Dialog {
	l := c.line
	g, caller := l.gateway, l.caller
	media, err := in.OpenMedia(c)
	if err != nil {
		g.health.raise(noMedia, err.Error())
		return nil
	}
	c.media = media
	if err := errors.Join(l.terminal.Call(caller.request("")), in.Proceed()); err != nil {
		g.health.raise(noPONA, "a call could not be made: "+err.Error()+"; check the gateway's log, and make a test call")
		return nil
	}
	l.startSaving()
	g.health.count(placed)
	if l.port.Load() == 0 && !caller.Local {
		g.health.count(portless)
	}
	g.config.Log.Info("emergency call", "target", caller.Target, "route", caller.Route)
	g.config.Log.Debug("its caller", "name", caller.Name, "address", caller.Address, "mac", caller.MAC, "ifindex", l.port.Load())
	return c.awaitAnswer(in)
}

func (c *Call) awaitAnswer(in Incoming) Dialog {
	l, g := c.line, c.line.gateway
	var giveUp <-chan time.Time
	if g.config.Timeout > 0 {
		giveUp = time.After(g.config.Timeout)
	}
	repeat := time.Tick(ringInterval)
	earlyMedia := false
	for {
		select {
		case <-repeat:
			if earlyMedia {
				in.StartEarlyMedia()
			} else {
				in.Ring()
			}
		case <-in.Cancelled():
			return nil
		case <-l.ctx.Done():
			return nil
		case <-giveUp:
			g.health.raise(noPONA, "a call found no PONA, and its phone was told to try elsewhere: check the gateway's uplink and that a PONA is running")
			return nil
		case packet := <-l.terminal.Packets():
			if !earlyMedia {
				earlyMedia = true
				in.StartEarlyMedia()
			}
			c.media.Play(packet)
		case e, open := <-l.terminal.Events():
			if !open {
				return nil
			}
			switch e.Kind {
			case terminal.Calling:
				giveUp = nil
				c.test.Store(e.Test)
			case terminal.Ringing, terminal.Status: // A caller who must wait is better off with a ringing tone than with silence.
				if !earlyMedia {
					in.Ring()
				}
			case terminal.Answered:
				dialog, _ := in.Answer() // It is nil if the phone has given up.
				return dialog
			case terminal.Ended:
				return nil
			default:
				c.forward(e)
			}
		}
	}
}

// ringResult is the outcome of ringing a phone. It has either an error, or the media and the dialog.
type ringResult struct {
	media  Media
	dialog Dialog
	err    error
}

// callBack rings the phone for as long as the PSAP waits, and carries the callback if the phone answers.
func (l *line) callBack() {
	g := l.gateway
	l.setState(ringingPhone)
	ctx, cancel := context.WithCancel(l.ctx)
	defer cancel()
	c := &Call{line: l}
	results := make(chan ringResult, 1)
	go func() {
		result := ringResult{err: errCrashed}
		g.Guard(func() { result = c.ringPhone(ctx) })
		results <- result
	}()
	g.config.Log.Info("callback")
	result := l.awaitPhone(results, cancel)
	c.media = result.media
	defer c.closeMedia()
	switch {
	case ctx.Err() != nil: // The PSAP has given up, or the gateway is stopping.
		if result.err == nil {
			result.dialog.Hangup()
		}
	case result.err != nil:
		g.health.raise(callbackFailed, "a phone did not take a callback: "+result.err.Error()+"; check that the phone is switched on and reachable")
		l.terminal.Hangup()
	default:
		g.health.count(callbackAnswered)
		l.terminal.Answer()
		c.talk(result.dialog)
	}
}

func (c *Call) ringPhone(ctx context.Context) ringResult {
	address, err := c.line.findPeer(ctx)
	if err != nil {
		return ringResult{err: err}
	}
	media, dialog, err := c.line.front.Ring(ctx, c, address)
	return ringResult{media, dialog, err}
}

// awaitPhone waits for the result of ringing. Meanwhile it passes texts on, and calls stopRinging if the PSAP gives up.
func (l *line) awaitPhone(results <-chan ringResult, stopRinging func()) ringResult {
	events := l.terminal.Events()
	for {
		select {
		case result := <-results:
			return result
		case e, open := <-events:
			if !open || e.Kind == terminal.Ended {
				events = nil // The next event may be another callback, which is left for awaitCallbacks.
				stopRinging()
			} else if e.Kind == terminal.Text {
				l.queueText(e.Text)
			}
		}
	}
}
