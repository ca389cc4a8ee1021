package sip

import (
	"bytes"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"mime"
	"mime/multipart"
	"strings"
	"testing"

	sipmsg "github.com/emiago/sipgo/sip"

	"github.com/emsvc/emsvc/internal/test/testenv"
)

// A torture is a message in the manner of RFC 4475. [tortured] fills in its $NAMES.
func torture(method string, lines ...string) string {
	return rawMessage(append([]string{
		method + " sip:answers@$PEER SIP/2.0", "Via: SIP/2.0/UDP $PEER;rport;branch=z9hG4bK$BRANCH",
		"From: <sip:psap@$PEER>;tag=psap", "To: $US", "Call-ID: $CALL", "CSeq: $CSEQ " + method,
	}, lines...)...)
}

func tortures() []string {
	swap := func(message string, pairs ...string) string { return strings.NewReplacer(pairs...).Replace(message) }
	options, bye, outside := torture("OPTIONS"), torture("BYE"), swap(torture("INVITE", peerSDP), "$US", "<sip:answers@$PEER>", "$CALL", "$BRANCH")
	response := swap(torture("INVITE"), "INVITE sip:answers@$PEER SIP/2.0", "SIP/2.0 200 OK")
	all := []string{
		"\x00\xff\xfe\r\n\r\n", "INVITE\r\n\r\n", "SIP/2.0\r\n\r\n", "INVITE  SIP/2.0\r\n\r\n", "OPTIONS sip:a SIP/2.0\r\n\r\n", " \r\n \r\n\r\n",
		options[:len(options)/2], options + options, swap(options, "\r\n", "\n"), swap(options, ": ", " :\r\n\t"), swap(options, "SIP/2.0\r\n", "SIP/7.0\r\n"),
		swap(options, "Length: 0", "Length: -1"), swap(options, "Length: 0", "Length: 9999"), swap(options, "Length: 0", "Length: 99999999999999999999"),
		swap(options, "$CSEQ", "36893488147419103232"), swap(options, "SIP/2.0/UDP $PEER", ";;,;,,"), swap(options, "z9hG4bK$BRANCH", ""),
		swap(options, "sip:answers@$PEER", "<sip:answers@[::1>"), swap(options, "sip:answers@$PEER", "nobody:%00"), swap(options, "To: ", `To: "unclosed `),
		swap(options, "<sip:psap@$PEER>", "<>"), swap(options, "<sip:psap@$PEER>", ">sip:<"), swap(options, "UDP $PEER", "UDP ["),
		torture("OPTIONS", "Subject: "+strings.Repeat("long ", 8000)), torture("OPTIONS", strings.Repeat("a: b\r\n", 4000)+"no colon"),
		torture("OPTIONS", "Require: nothing, ,"), torture("!odd-Method_*+`.%"), torture("REGISTER", "Contact: *"), torture("ACK", peerSDP),
		torture("CANCEL"), torture("PRACK", "RAck: x"), torture("NOTIFY"), torture("INFO"),
		// None of these is this call's BYE.
		swap(bye, "tag=psap", "tag=other"), swap(bye, ";tag=psap", ""), swap(bye, "$CALL", "other"), swap(bye, "$US", "<sip:a@$PEER>"),
		swap(bye, "$CSEQ BYE", "$CSEQ INVITE"), swap(bye, "$CSEQ", "0"),
		torture("UPDATE", "Session-Expires: -1;refresher=", "Min-SE: 99999999999"), torture("UPDATE", "Session-Expires: 1;refresher=uac"),
		torture("UPDATE", "Contact: *"), torture("UPDATE", "Contact: <>"), torture("UPDATE", "Contact: <tel:911>"), torture("UPDATE", "Contact: <sip:$PEER;transport=pigeon>"),
		torture("INVITE", "Content-Type: application/sdp\r\n\r\n\x00"), torture("UPDATE", "Content-Type: multipart/mixed\r\n\r\n--\r\n"),
		torture("MESSAGE"), torture("MESSAGE", "Content-Type: text/plain;charset=utf-32\r\n\r\n\xff"), torture("MESSAGE", "Content-Type: ;;=\r\n\r\nx"),
		torture("MESSAGE", "Content-Type: multipart/mixed;boundary=b\r\n\r\n--b\r\nContent-Type: text/plain;charset=utf-16\r\n\r\ncut"),
		torture("REFER"), torture("REFER", "Refer-To: <"), torture("REFER", "Refer-To: <http://localhost/>"), torture("REFER", "Refer-To: <sip:?Replaces=%0d%0a>"),
		swap(outside, "answers", "%00"), swap(outside, "v=0", "v=9"), swap(outside, "answers", "", "CSeq", "Record-Route: <>,<\r\nCSeq"),
		response, swap(response, "200 OK", "4294967301 Big"), swap(response, "200 OK", "100 "), swap(response, "200 OK", "481 Gone"),
	}
	for _, name := range []string{"Via", "From", "To", "Call-ID", "CSeq"} {
		all = append(all, swap(bye, "\n"+name+":", "\nX:"), swap(bye, "\n"+name+":", "\n"+name+":\r\nX:"))
	}
	return all
}

func tortured(message string, p *peer, invite *sipmsg.Request, cseq int) string {
	return strings.NewReplacer("$PEER", p.address.String(), "$BRANCH", newTag(), "$US", invite.From().Value(),
		"$CALL", invite.CallID().Value(), "$CSEQ", fmt.Sprint(cseq)).Replace(message)
}

func TestTortureNeverEndsACall(t *testing.T) {
	for _, transport := range []string{"udp", "tcp"} {
		t.Run(transport, func(t *testing.T) {
			c, p := newCaller(t), newPeer(t, transport)
			call, invite := c.connect(p)
			for i, message := range tortures() {
				cseq := 2*i + 1
				p.send(tortured(message, p, invite, cseq))
				if update := p.request(invite, "UPDATE", cseq+1); transport == "tcp" {
					p.sendAnew(c.Agent, update) // nothing can follow a broken message
				} else {
					p.send(update)
				}
				p.expect(200, fmt.Sprint(cseq+1, " UPDATE"))
				if call.Err() != nil {
					t.Fatalf("the call ended after %.300q", message)
				}
			}
			for len(c.panics) > 0 {
				t.Errorf("%.1500s", <-c.panics)
			}
			call.Hangup()
			p.next(sipmsg.BYE)
		})
	}
}

func TestCallersWordsStayInTheirPlace(t *testing.T) {
	const evil = "\r\nX-Evil: 1\r\n\r\n--\r\n\"><evil/>&]]>\x00\x1b\xff\uFFFEé"
	c, p := newCaller(t), newPeer(t, "tcp")
	e := &c.emergency
	e.Number, e.Languages, e.Notes, e.Method = "+1303"+evil, []string{"en" + evil, "de\n", "fr"}, []string{evil}, evil
	e.Place.Room = evil
	e.Chain = []Hop{{Port: evil, Verified: true, Location: e.Place}}
	routes := c.routes(p)
	routes[0].AccessNetworkInfo = true
	for method, sends := range map[sipmsg.RequestMethod][]func(){
		sipmsg.INVITE: {func() { _, _ = c.Call(t.Context(), routes, *e, c, c) }},
		sipmsg.MESSAGE: {
			func() { _ = c.Agent.Message(t.Context(), routes, *e, evil, c) },
			func() { _ = c.Alert(t.Context(), routes, *e, Alert{evil, evil, evil, evil}, c) },
		},
	} {
		for _, send := range sends {
			go send()
			request := p.next(method)
			p.send(p.response(request, 200, peerSDP))
			headers, _, _ := strings.Cut(request.String(), "\r\n\r\n")
			if value(request, "X-Evil") != "" || strings.ContainsAny(headers, "\x00\x1b&") || value(request, "Accept-Language") != "fr" {
				t.Errorf("the headers are\n%s", headers)
			}
			if documents := checkParts(t, request); documents < 5 {
				t.Errorf("only %d documents came", documents)
			}
		}
	}
}

func checkParts(t *testing.T, request *sipmsg.Request) (documents int) {
	_, parameters, err := mime.ParseMediaType(request.ContentType().Value())
	testenv.Check(t, err)
	for parts := multipart.NewReader(bytes.NewReader(request.Body()), parameters["boundary"]); ; {
		part, err := parts.NextPart()
		if errors.Is(err, io.EOF) {
			return documents
		}
		testenv.Check(t, err)
		if part.Header.Get("X-Evil") != "" {
			t.Errorf("a part has the headers %q", part.Header)
		}
		if !strings.HasSuffix(part.Header.Get("Content-Type"), "+xml") {
			continue
		}
		documents++
		decoder := xml.NewDecoder(part)
		for token, err := decoder.Token(); !errors.Is(err, io.EOF); token, err = decoder.Token() {
			testenv.Check(t, err)
			if element, ok := token.(xml.StartElement); ok && element.Name.Local == "evil" {
				t.Errorf("%s has the caller's element", part.Header.Get("Content-Type"))
			}
		}
	}
}
