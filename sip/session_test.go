package sip

import (
	"errors"
	"strings"
	"testing"

	sipmsg "github.com/emiago/sipgo/sip"
)

func TestOurAnswerIsRepeatedUntilItsACK(t *testing.T) {
	c, p := newCaller(t), newPeer(t, "udp")
	call, invite := c.connect(p)
	p.send(p.request(invite, "INVITE", 1, peerSDP))
	p.expect(200, "1 INVITE")
	p.expect(200, "1 INVITE")
	p.send(p.request(invite, "ACK", 1))
	c.hangUp(call, p)
}

func TestRefreshSurvivesRefusals(t *testing.T) {
	c, p := newCaller(t), newPeer(t, "tcp")
	call, invite := c.connect(p, "Allow: UPDATE", "x: 1;refresher=uac")
	p.send(p.response(p.next(sipmsg.UPDATE), 405))
	p.send(p.response(p.next(sipmsg.INVITE), 422, "Min-SE: 120"))
	refresh := p.next(sipmsg.INVITE)
	if got := value(refresh, "Session-Expires"); got != "120;refresher=uac" {
		t.Errorf("it asks for %q", got)
	}
	p.send(p.request(invite, "INVITE", 1, peerSDP))
	p.expect(491, "1 INVITE")
	p.send(p.response(refresh, 200, peerSDP))
	if ack := p.next(sipmsg.ACK); ack.CSeq().SeqNo != refresh.CSeq().SeqNo {
		t.Errorf("%s got the ACK %s", refresh.CSeq(), ack.CSeq())
	}
	c.hangUp(call, p)
}

func TestRequestsFollowTheRecordedRoute(t *testing.T) {
	c, p, proxy := newCaller(t), newPeer(t, "tcp"), newPeer(t, "tcp")
	answered := c.dial(p)
	p.send(p.response(p.next(sipmsg.INVITE), 200, "Record-Route: <sip:far.invalid;lr>, <"+proxy.uri()+";lr>", peerSDP))
	ack := proxy.next(sipmsg.ACK)
	if got := strings.Join(values(ack, "Route"), ""); got != "<"+proxy.uri()+";lr><sip:far.invalid;lr>" || ack.Recipient.String() != p.uri() {
		t.Errorf("the ACK is\n%s", ack)
	}
	c.hangUp(answered(), proxy)
}

func TestPSAPMayLeaveAsSoonAsItHasReferred(t *testing.T) {
	for _, status := range []int{200, 486} {
		c, first, second := newCaller(t), newPeer(t, "tcp"), newPeer(t, "tcp")
		call, invite := c.connect(first)
		first.send(first.request(invite, "REFER", 1, "r: <"+second.uri()+"?Replaces=a%3Bto-tag%3Db&Subject=no>"), first.request(invite, "BYE", 2))
		first.expect(202, "1 REFER")
		first.expect(200, "2 BYE")
		next := second.next(sipmsg.INVITE)
		if value(next, "Replaces") != "a;to-tag=b" || value(next, "Subject") != "" {
			t.Errorf("the INVITE is\n%.900s", next)
		}
		second.send(second.response(next, status, peerSDP))
		if status == 200 {
			c.await(Transferred)
			c.hangUp(call, second)
			continue
		}
		receive(t, "the end", call.Done())
		if !errors.Is(call.Err(), ErrExpired) {
			t.Errorf("a caller with nobody left was told %q", call.Err())
		}
	}
}

func TestATestIsNotTransferred(t *testing.T) {
	c, p := newCaller(t), newPeer(t, "tcp")
	c.emergency.Service = "urn:service:test.sos"
	call, invite := c.connect(p)
	p.send(p.request(invite, "REFER", 1, "Refer-To: <"+p.uri()+">"))
	p.expect(403, "1 REFER")
	c.hangUp(call, p)
}

func TestRingingCallbackIsEnded(t *testing.T) {
	for _, method := range []string{"CANCEL", "BYE"} {
		t.Run(method, func(t *testing.T) {
			c, p := newCaller(t), newPeer(t, "udp")
			call, _ := c.connect(p)
			c.hangUp(call, p)
			const to = "sip:token@localhost"
			p.send(p.requestAs("INVITE "+to, "first", "<"+to+">", "back", 1, peerSDP))
			if ringing := p.expect(180, "1 INVITE"); method == "BYE" {
				p.send(p.requestAs("BYE "+to, "second", ringing.To().Value(), "back", 2))
			} else {
				p.send(p.requestAs("CANCEL "+to, "first", "<"+to+">", "back", 1))
			}
			p.expect(487, "1 INVITE")
			receive(t, "the terminal to stop ringing", c.callbacks)
			p.expect(487, "1 INVITE") // again, for want of an ACK
		})
	}
}
