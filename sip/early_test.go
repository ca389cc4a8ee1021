package sip

import (
	"strings"
	"sync/atomic"
	"testing"

	sipmsg "github.com/emiago/sipgo/sip"
)

// recordingLeg records the peer's latest SDP.
type recordingLeg struct {
	fakeLeg
	Media
	theirs atomic.Pointer[string]
}

func (l *recordingLeg) NewLeg(LegOptions) Leg { return l }

func (l *recordingLeg) Accept(sdp []byte) error {
	l.theirs.Store(new(string(sdp)))
	return l.fakeLeg.Accept(sdp)
}

func (l *recordingLeg) Answer(sdp []byte) ([]byte, error) { return l.Offer(), l.Accept(sdp) }

func TestTheAudioGoesToTheForkThatAnswers(t *testing.T) {
	c, p, leg := newCaller(t), newPeer(t, "tcp"), new(recordingLeg)
	answered := c.dialWith(leg, c.routes(p))
	invite := p.next(sipmsg.INVITE)
	other := strings.Replace(p.response(invite, 183, peerSDP+"B"), "tag=psap", "tag=other", 1)
	p.send(p.response(invite, 183, "Require: 100rel", "RSeq: 1", peerSDP+"A"), other, p.response(invite, 200))
	answered()
	if !strings.HasSuffix(*leg.theirs.Load(), "A") {
		t.Errorf("the audio goes to %q", *leg.theirs.Load())
	}
}

func TestARepeatedAnswerDoesNotUndoAnUpdate(t *testing.T) {
	c, p, leg := newCaller(t), newPeer(t, "tcp"), new(recordingLeg)
	answered := c.dialWith(leg, c.routes(p))
	invite := p.next(sipmsg.INVITE)
	p.send(p.response(invite, 183, "Require: 100rel", "RSeq: 1", peerSDP+"A"))
	c.await(Ringing)
	p.send(p.request(invite, "UPDATE", 1, peerSDP+"B"))
	p.expect(200, "1 UPDATE")
	p.send(p.response(invite, 180, peerSDP+"A"), p.response(invite, 200, peerSDP+"A"))
	answered()
	if !strings.HasSuffix(*leg.theirs.Load(), "B") {
		t.Errorf("the audio goes to %q", *leg.theirs.Load())
	}
}

func TestEachRetryMayBeChallengedAnew(t *testing.T) {
	c, p := newCaller(t), newPeer(t, "tcp")
	routes := c.routes(p)
	routes[0].Username, routes[0].Password = "user", "password"
	c.dialWith(c, routes)
	first := p.next(sipmsg.INVITE)
	p.send(p.response(first, 407, `Proxy-Authenticate: Digest realm="r", nonce="1"`))
	p.send(p.response(p.next(sipmsg.INVITE), 488))
	p.send(p.response(p.next(sipmsg.INVITE), 407, `Proxy-Authenticate: Digest realm="r", nonce="2"`))
	if p.next(sipmsg.INVITE).CallID().Value() != first.CallID().Value() {
		t.Error("the route was given up")
	}
}

func TestAnAnswerWithoutMediaFailsOver(t *testing.T) {
	c, mute, next := newCaller(t), newPeer(t, "tcp"), newPeer(t, "tcp")
	answered := c.dial(mute, next)
	mute.send(mute.response(mute.next(sipmsg.INVITE), 200))
	mute.next(sipmsg.ACK)
	mute.send(mute.response(mute.next(sipmsg.BYE), 200))
	next.send(next.response(next.next(sipmsg.INVITE), 200, peerSDP))
	c.hangUp(answered(), next)
}
