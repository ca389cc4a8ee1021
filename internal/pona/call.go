package pona

import (
	"context"
	"errors"
	"time"

	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/pona/calllog"
	"github.com/emsvc/emsvc/internal/sys/dscp"
	"github.com/emsvc/emsvc/internal/voip/codec"
	"github.com/emsvc/emsvc/internal/voip/rtpbridge"
	"github.com/emsvc/emsvc/sip"
)

// call is a call, a callback, a test or a text on its way. Its peer's lock guards it.
type call struct {
	peer    *peer
	id      uint32
	started time.Time
	// ctx ends with the call, and reason then says why.
	ctx    context.Context
	cancel context.CancelFunc
	reason connection.Reason
	seat   *seat // a callback needs none
	test   bool
	// recordID is set before any other goroutine has the call.
	recordID string

	bridge   MediaSession // nil if no media goes to a PSAP
	sip      Dialog       // once a PSAP has answered
	answered bool
	echo     bool // we have answered it ourselves
	// A callback has these, and closes them as the terminal rings and answers.
	rings, answers chan struct{}

	// released says that its dialog goes on in another process, and must get no BYE from this one.
	released bool
	pickup   pickup

	told   told
	typing typing
}

// begin gives the peer a call.
func (p *peer) begin(now time.Time, id uint32) *call {
	c := &call{peer: p, id: id, started: now}
	c.ctx, c.cancel = context.WithCancel(context.Background())
	p.call = c
	p.inCall.Store(true)
	p.pona.health.calls.Add(1)
	return c
}

func (c *call) openBridge() (err error) {
	pona, caller := c.peer.pona, c.peer.caller
	c.bridge, err = pona.plane.OpenMedia(rtpbridge.Config{
		Listen: pona.agent.Address().Addr(), DSCP: dscp.Code(pona.config.Load().SIP.MediaDSCP),
		Codecs: codec.Codecs(caller.Formats), Languages: sip.LanguageTags(caller.Languages), Terminal: c,
	}, pona.health.calls.Load())
	if err != nil {
		pona.health.raise(noMediaPort, err.Error())
	}
	return err
}

// act runs f with the peer locked, if the call is still its own.
func (c *call) act(f func(now time.Time)) {
	c.peer.act(func(now time.Time) {
		if c.peer.call == c {
			f(now)
		}
	})
}

func (c *call) send(m connection.Message) {
	m.CallID = c.id
	c.peer.conn.Send(m)
}

// end is the one way that a call ends.
func (p *peer) end(c *call, reason connection.Reason, tellTerminal bool) {
	if p.call != c {
		return
	}
	if !c.released {
		c.flushText(true)
	}
	p.call, p.inherited, p.busy, c.reason = nil, nil, time.Now(), reason
	p.inCall.Store(false)
	if reason == connection.HungUp || reason == connection.Delivered || c.ringing() {
		p.ended = &c.id
	}
	c.cancel()
	c.endRecord(p.busy)
	p.pona.capacity.release(c.seat)
	if c.bridge != nil && c.released {
		c.bridge.Abandon()
	} else if c.bridge != nil {
		c.bridge.Close() // which sends the last real-time text, ahead of the BYE
	}
	if !c.typing.sending || c.released { // or the last words go first
		c.letGo(c.sip)
	}
	if tellTerminal {
		c.send(connection.Message{Type: connection.End, Reason: reason})
	}
	// A callback that nobody took must not keep the binding alive for ever.
	if !c.test && (c.rings == nil || c.answered) {
		p.bind(p.busy)
	} else if !c.test {
		p.save()
	}
	p.pona.health.calls.Add(-1)
	p.pona.log.Info(map[bool]string{false: "call ended", true: "call left to another process"}[c.released], "call", c.recordID, "reason", reason, "lasted", p.busy.Sub(c.started).Round(time.Millisecond))
}

func (c *call) letGo(dialog Dialog) {
	if dialog != nil && c.released {
		dialog.Release()
	} else if dialog != nil {
		dialog.Hangup()
	}
}

// connect joins an answered SIP call to c, for as long as both last.
func (c *call) connect(answered Dialog, as counter) {
	p := c.peer
	p.act(func(now time.Time) {
		if p.call != c {
			c.letGo(answered)
			return
		}
		c.sip, c.answered, p.inherited = answered, true, nil
		p.save()
		p.pona.health.count(as)
		c.recordAnswer()
		c.tellAnswer()
		c.flushText(false)
		if as == callbackAnswered { // its PSAP was told nothing that a move could have outdated
			e, where := p.describe(c.id)
			c.record(func(r *calllog.Record) { r.Whereabouts = recordedWhereabouts(e, where) }) // paging may have found it elsewhere
			c.told.place, c.told.claim = e.Place, e.Claim
		}
		if c.relocate(); as == callPickedUp {
			c.check(now)
		}
	})
	go func() {
		<-answered.Done()
		reason := connection.HungUp
		if errors.Is(answered.Err(), sip.ErrExpired) {
			reason = connection.Lost
		}
		p.later(func(time.Time) { // behind the PSAP's last words
			if c.sip == answered {
				p.end(c, reason, true)
			}
		})
	}()
}

// receive takes what the terminal sends within the call.
func (c *call) receive(now time.Time, m connection.Message) {
	switch {
	case m.Type == connection.End:
		c.peer.end(c, m.Reason, false)
	case c.ringing():
		c.progress(m)
	case m.Type == connection.Call, m.Type == connection.Answer:
		c.reminded(now)
	case c.echo && (m.Type == connection.Text || m.Type == connection.Digits):
		c.send(m)
	case c.bridge == nil:
	case m.Type == connection.Text:
		c.takeText(now, m)
	case m.Type == connection.Digits:
		c.bridge.Press(m.Text)
	}
}

func (c *call) receiveMedia(stream uint8, packet []byte) {
	switch {
	case c.echo:
		c.peer.conn.SendMedia(stream, packet)
	case c.bridge == nil, c.ringing():
	case !c.bridge.Up(stream, packet):
		c.peer.pona.health.count(badMedia)
	}
}
