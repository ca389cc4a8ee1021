package sip

import (
	"testing"
	"time"

	sipmsg "github.com/emiago/sipgo/sip"
)

func TestARouteThatSendsOnly100FailsOver(t *testing.T) {
	t.Parallel()
	c, first, second := newCaller(t), newPeer(t, "tcp"), newPeer(t, "tcp")
	answered, start := c.dial(first, second), time.Now()
	first.send(first.response(first.next(sipmsg.INVITE), 100))
	second.send(second.response(second.next(sipmsg.INVITE), 200, peerSDP))
	t.Logf("the second route had the call after %v", time.Since(start))
	first.next(sipmsg.CANCEL)
	c.hangUp(answered(), second)
}

func TestAnswerComesOverANewConnection(t *testing.T) {
	c, p := newCaller(t), newPeer(t, "tcp")
	answered, invite := c.dial(p, newPeer(t, "tcp")), p.next(sipmsg.INVITE)
	p.send(p.response(invite, 180))
	c.await(Ringing)
	p.disconnect()
	p.sendAnew(c.Agent, p.response(invite, 200, peerSDP))
	c.hangUp(answered(), p)
}

func TestARingingPSAPThatDiesFailsOver(t *testing.T) {
	c, first, second := newCaller(t), newPeer(t, "tcp"), newPeer(t, "tcp")
	answered := c.dial(first, second)
	first.send(first.response(first.next(sipmsg.INVITE), 180))
	c.await(Ringing)
	first.stop()
	second.send(second.response(second.next(sipmsg.INVITE), 200, peerSDP))
	c.hangUp(answered(), second)
}

func TestARedirectionLoopFailsOver(t *testing.T) {
	c, loop, second := newCaller(t), newPeer(t, "tcp"), newPeer(t, "tcp")
	answered := c.dial(loop, second)
	for range 1 + maxRedirects {
		loop.send(loop.response(loop.next(sipmsg.INVITE), 302))
	}
	second.send(second.response(second.next(sipmsg.INVITE), 200, peerSDP))
	c.hangUp(answered(), second)
}

func TestRepeatedAnswerIsAcknowledgedAgain(t *testing.T) {
	c, p := newCaller(t), newPeer(t, "udp")
	call, invite := c.connect(p)
	p.send(p.response(invite, 200, peerSDP))
	p.next(sipmsg.ACK)
	c.hangUp(call, p)
}

func TestARequestRightAfterItsDialogIsServed(t *testing.T) {
	for _, status := range []int{183, 200} {
		c, p := newCaller(t), newPeer(t, "tcp")
		answered, invite := c.dial(p), p.next(sipmsg.INVITE)
		p.send(p.response(invite, status, peerSDP), p.request(invite, "MESSAGE", 1, "Content-Type: text/plain\r\n\r\nWhere are you?"))
		p.expect(200, "1 MESSAGE")
		if text := receive(t, "the text", c.texts); text != "Where are you?" {
			t.Errorf("the text came as %q", text)
		}
		p.send(p.response(invite, 200, peerSDP))
		c.hangUp(answered(), p)
	}
}

func TestAHangUpRightAfterTheAnswerEndsTheCall(t *testing.T) {
	c, p := newCaller(t), newPeer(t, "tcp")
	answered, invite := c.dial(p), p.next(sipmsg.INVITE)
	p.send(p.response(invite, 180))
	c.await(Ringing)
	p.send(p.response(invite, 200, peerSDP), p.request(invite, "BYE", 1))
	p.expect(200, "1 BYE")
	receive(t, "the end", answered().Done())
}

func TestEarlyDialogLeavesNoTimerBehind(t *testing.T) {
	c, p := newCaller(t), newPeer(t, "tcp")
	answered, invite := c.dial(p), p.next(sipmsg.INVITE)
	p.send(p.response(invite, 183, peerSDP))
	c.await(Ringing)
	p.send(p.request(invite, "UPDATE", 1, "Supported: timer", "Session-Expires: 90;refresher=uac"))
	p.expect(200, "1 UPDATE")
	tag, _ := invite.From().Params.Get("tag")
	c.mu.Lock()
	early := c.sessions[dialogID{invite.CallID().Value(), tag, "psap"}]
	c.mu.Unlock()
	p.send(p.response(invite, 200))
	call := answered()
	early.mu.Lock()
	running := early.timer.expiry.Stop()
	early.mu.Unlock()
	if running {
		t.Error("the early dialog would hang the call up in a minute")
	}
	c.hangUp(call, p)
}
