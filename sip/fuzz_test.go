package sip

import (
	"bytes"
	"strings"
	"testing"
	"unicode/utf8"

	sipmsg "github.com/emiago/sipgo/sip"

	"github.com/emsvc/emsvc/internal/test/testenv"
)

func FuzzParseRoute(f *testing.F) {
	for _, seed := range []string{"sip:psap@192.0.2.1:5060;transport=tcp", "sips:[2001:db8::1]:5061;lr", "sip:a:b@c", "sip:a?b=c", "sip:a\r\nb", "sip:[", "sip:*", "tel:911"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		route, err := ParseRoute(text)
		if err != nil {
			return
		}
		if header := looseRoute(route.uri).Value(); strings.ContainsAny(header[1:len(header)-1], "<>\" \r\n\x00") || len(route.transports()) == 0 {
			t.Fatalf("%q makes the header %q, over %q", text, header, route.transports())
		}
	})
}

func FuzzBody(f *testing.F) {
	f.Add("application/sdp", []byte("v=0\r\n"))
	f.Add("text/plain;charset=iso-8859-1", []byte("caf\xe9"))
	f.Add("text/plain;charset=utf-16", []byte("\xff\xfea"))
	f.Add("multipart/mixed;boundary=b", []byte("--b\r\nContent-Type: text/plain\r\n\r\nhelp\r\n--b\r\nContent-Type: application/sdp\r\n\r\nv=0\r\n--b--"))
	f.Add("multipart/mixed;boundary=a", []byte("--a\r\nContent-Type: multipart/alternative;boundary=b\r\n\r\n--b\r\nContent-Type: application/sdp\r\n\r\nv=0\r\n--b--\r\n--a--"))
	f.Fuzz(func(t *testing.T, kind string, body []byte) {
		m := sipmsg.NewResponse(200, "OK")
		setParts(m, part{contentType: kind, content: body})
		if text, _ := textOf(m); !utf8.ValidString(text) || len(sdpOf(m)) > len(body) {
			t.Fatalf("the text is %q, and the SDP %q", text, sdpOf(m))
		}
		// As one part among others, it cannot pass for the next.
		m = sipmsg.NewResponse(200, "OK")
		setParts(m, textPart(string(body)), part{contentType: sdpType, content: []byte("v=0")})
		if !bytes.Equal(sdpOf(m), []byte("v=0")) {
			t.Fatalf("the SDP has become %q", sdpOf(m))
		}
	})
}

// FuzzAgent sends anything within one call, or in answer to its INVITE. Another call must not notice.
func FuzzAgent(f *testing.F) {
	testenv.Require(f, isolated(), "needs a network namespace, so that the agent can be led nowhere")
	for _, seed := range append(tortures(), torture("BYE"), torture("INVITE", peerSDP), torture("REFER", "Refer-To: <sip:$PEER;transport=udp>")) {
		f.Add(seed, true)
	}
	for _, seed := range []string{"183 \r\nRequire: 100rel\r\nRSeq: 1", "200 \r\nx: 1\r\nRecord-Route: <sip:$PEER>", "302 \r\nm: <sip:$PEER>;q=x", "422 \r\nMin-SE: 1", "401 \r\nWWW-Authenticate: Digest"} {
		f.Add(rawMessage("SIP/2.0 "+seed, "$VIA", "From: $US", "To: <urn:service:sos>;tag=psap", "Call-ID: $CALL", "CSeq: 1 INVITE", peerSDP), false)
	}
	f.Fuzz(func(t *testing.T, message string, answered bool) {
		c, healthy, faulty := newCaller(t), newPeer(t, "udp"), newPeer(t, "udp")
		call, invite := c.connect(healthy)
		c.dial(faulty)
		other := faulty.next(sipmsg.INVITE)
		if answered {
			faulty.send(faulty.response(other, 200, peerSDP))
			faulty.next(sipmsg.ACK)
		}
		faulty.send(tortured(strings.ReplaceAll(message, "$VIA", other.Via().String()), faulty, other, 1))
		healthy.send(healthy.request(invite, "UPDATE", 1))
		healthy.expect(200, "1 UPDATE")
		if call.Err() != nil {
			t.Fatal(call.Err())
		}
		if len(c.panics) > 0 {
			t.Fatalf("%.1500s", <-c.panics)
		}
	})
}
