package pona

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/emsvc/emsvc/callback"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/sip"
)

// A call outlives its process: this PONA's next one picks it up, or another PONA that the terminal reaches.

const (
	// mediaPatience is how long the PSAP's media gets to show that a dialog is still ours.
	mediaPatience = 700 * time.Millisecond
	// reclaimPatience is for the re-INVITE that says so otherwise. After it, a new call is the quicker way.
	reclaimPatience = 1500 * time.Millisecond
)

// pickup is the state of a call that another process began.
type pickup struct {
	// doubted says that the terminal has yet to show that it still has the call, and met is when it first answered us.
	doubted bool
	met     time.Time
	// checking says that we are finding out whether the PSAP still has it.
	checking bool
	// mute is when the PSAP was last heard, if we have asked about the silence since.
	mute time.Time
}

// pickUpOwn goes through the store at the start, and returns once our calls answer their PSAPs again.
func (p *PONA) pickUpOwn() {
	var own []callback.Binding
	for binding := range p.bindings.all() {
		if p.index(binding); binding.Holder == p.self && binding.Engaged {
			own = append(own, binding)
		}
	}
	for _, binding := range own {
		if peer := p.resume(binding); peer != nil {
			finish := func() {}
			peer.act(func(now time.Time) {
				if peer.inherited != nil {
					finish = peer.pickUp(now)
				} else {
					peer.save() // its call had not been answered, and is made again if the terminal asks
				}
			})
			finish()
		}
	}
}

// pickUp makes the inherited call the peer's. What it returns must be run without the lock.
func (p *peer) pickUp(now time.Time) (finish func()) {
	saved := *p.inherited
	c := p.begin(now, saved.ID)
	c.answered, c.pickup.doubted = true, true
	if saved.Callback {
		c.rings, c.answers = make(chan struct{}), make(chan struct{})
		close(c.rings)
		close(c.answers)
	} else {
		c.seat = &seat{origin: p.origin()}
		p.pona.capacity.force(c.seat)
	}
	e, where := p.describe(c.id)
	if c.beginRecord(e, where); !saved.Callback {
		c.announce(e, saved.SIP.Began)
	}
	c.told.place, c.told.claim = e.Place, e.Claim
	if c.openBridge() != nil {
		p.end(c, connection.Lost, false) // the terminal's call is then a new one, which waits for a port
		return func() {}
	}
	return func() {
		resumed, err := p.pona.agent.Resume(saved.SIP, p.pona.config.Load().named(), e, c.bridge, c)
		if err != nil {
			c.act(func(time.Time) { c.callAgain(saved.SIP.Dialog.CallID, err) })
			return
		}
		p.pona.log.Info("call picked up", "call", c.recordID, "from_another_pona", resumed.Displaced())
		c.connect(resumed, callPickedUp)
	}
}

// reminded takes the terminal's word that it has this call, and has been with another process.
func (c *call) reminded(now time.Time) {
	c.pickup.doubted = false
	if c.peer.claim(now); c.peer.inherited == nil { // or that follows once it has been picked up
		c.recap()
	}
	c.check(now)
	c.relocate()
}

// check makes sure that the PSAP's side of the call is with us too.
func (c *call) check(since time.Time) {
	answered := c.sip
	if answered == nil || c.test || c.pickup.doubted || c.pickup.checking {
		return
	}
	c.pickup.checking = true
	go func() {
		err := c.reclaim(answered, since)
		c.act(func(time.Time) {
			if c.pickup.checking = false; errors.Is(err, sip.ErrGone) && c.sip == answered {
				c.callAgain(answered.Dialog().CallID, err)
			}
		})
	}()
}

// checkIfMute asks once about a silence of the PSAP's. Another PONA may have drawn the dialog away, or ended it, without our hearing of it.
func (c *call) checkIfMute(now time.Time) {
	if !c.peer.pona.clustered || c.sip == nil || c.told.held || c.peer.silence(now, c.started) > time.Second {
		return
	}
	if heard := c.bridge.Heard(); !heard.IsZero() && now.Sub(heard) > 2*mediaPatience && !heard.Equal(c.pickup.mute) {
		c.pickup.mute = heard
		c.check(now)
	}
}

func (c *call) reclaim(answered Dialog, since time.Time) error {
	displaced := answered.Displaced()
	if !displaced {
		select {
		case <-time.After(mediaPatience):
		case <-c.ctx.Done():
			return nil
		}
		if c.bridge.Heard().After(since.Add(mediaPatience / 2)) {
			return nil
		}
	}
	ctx, cancel := context.WithTimeout(c.ctx, reclaimPatience)
	defer cancel()
	err := answered.Reclaim(ctx)
	if err == nil && displaced {
		c.peer.pona.health.count(callTakenOver)
	} else if !displaced && time.Since(c.bridge.Heard()) < mediaPatience {
		return nil // it was only slow
	}
	return err
}

// callAgain gives a caller whose dialog is lost a new one, without the terminal having to dial.
func (c *call) callAgain(lost string, why error) {
	p, old := c.peer, c.sip
	p.pona.health.raise(callRemade, "a call could not be picked up, and was made again: "+why.Error())
	if c.sip, c.pickup, p.inherited = nil, (pickup{doubted: c.pickup.doubted, met: c.pickup.met}), nil; old != nil {
		old.Hangup()
	}
	if c.pickup.doubted { // nobody may be there. If somebody is, their call is a new one.
		p.end(c, connection.Lost, false)
		return
	}
	e, where := p.describe(c.id)
	e.Continues = lost
	e.Notes = append([]string{"This continues a call from the same caller that broke off a moment ago. It is the same incident."}, e.Notes...)
	c.told.place, c.told.claim = e.Place, e.Claim
	c.tellState(connection.Rerouting)
	p.save()
	a := p.pona.atlas.Load()
	go func() { c.dial(a.awaitRoutes(c.ctx, e.Service, where.Routable()), e) }()
}

// callInstead follows a terminal that is in a callback whose dialog we have no record of. It was talking to a PSAP, so it gets one again.
func (p *peer) callInstead(now time.Time, answer connection.Message) {
	if p.call != nil { // an earlier one, whose end did not reach us
		p.end(p.call, connection.Lost, false)
	}
	p.pona.health.raise(callRemade, "a callback could not be picked up, and became a call")
	request := connection.Message{
		Type: connection.Call, CallID: answer.CallID, Formats: answer.Formats,
		Target: cmp.Or(answer.Target, p.caller.Target, "sos"), Number: cmp.Or(answer.Number, p.caller.Number), Languages: p.caller.Languages,
	}
	p.wait(&waiting{request: request, since: now})
	p.retry(now)
}

// release lets go of a call that goes on in another process, and tells nobody.
func (p *peer) release(c *call) {
	holds := p.holds
	c.released, p.holds = true, false // so that what is saved stays as it is
	p.end(c, connection.Lost, false)
	p.holds = holds
}

// contested reports whether another PONA may have taken a silent call over without our hearing of it. A BYE would end it there.
func (c *call) contested(now time.Time) bool {
	others := c.peer.pona.cluster
	unsure := !others.Whole() || c.peer.pona.clustered && c.pickup.doubted // after a restart we cannot know whom we miss
	return c.sip != nil && unsure && now.Sub(c.bridge.Heard()) > absentAfter
}
