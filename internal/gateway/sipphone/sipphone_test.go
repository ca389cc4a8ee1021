package sipphone

import (
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/emsvc/emsvc/internal/gateway"

	sipmsg "github.com/emiago/sipgo/sip"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/connection"
)

func inviteText(uri string, headers ...string) string {
	return strings.Join(slices.Concat([]string{
		"INVITE " + uri + " SIP/2.0", "Via: SIP/2.0/UDP 10.0.0.21:5062;branch=z9hG4bK1", `From: "Desk" <sip:4301@pbx.test>;tag=1`,
		"To: <sip:112@pbx.test>", "Call-ID: 1", "CSeq: 1 INVITE",
	}, headers, []string{"Content-Length: 0", "", ""}), "\r\n")
}

func parse(text string) *sipmsg.Request {
	message, _ := sipmsg.ParseMessage([]byte(text))
	request, _ := message.(*sipmsg.Request)
	if request != nil {
		request.SetSource("10.0.0.21:40000")
	}
	return request
}

var validTarget = regexp.MustCompile(`^([0-9]{1,15}|(test\.)?sos(\.[a-z0-9-]{1,32}){0,4})$`)

var plan = gateway.DialPlan{Prefixes: []string{"9", "0", "8"}, Numbers: []string{"5555"}}

func TestDialPlan(t *testing.T) {
	for uri, want := range map[string]string{
		"sip:911@h": "911", "sip:9911@h": "911", "sip:9,911%23@h": "911", "sip:0110@h": "110", "sip:999@h": "999", "sip:000@h": "000",
		"sip:%2B1911@h": "911", "tel:9-1-1;phone-context=+1": "911", "sip:5555@h": "sos", "sip:95555@h": "sos", "sip:933@h": "933",
		"urn:service:sos": "sos", "urn:service:SOS.Fire": "sos.fire", "urn:service:test.sos": "test.sos", "sip:sos@h": "sos",
		"sip:urn%3Aservice%3Asos@h": "sos", "sip:10.0.0.1": "112", "sip:1911@h": "911", "sip:91911@h": "911",
		"sip:4301@h": "", "sip:9115550100@h": "", "sip:+13035550911@h": "", "sip:fire@h": "", "sip:sosa@h": "", "urn:service:counseling": "", "sip:9@h": "",
	} {
		invite := parse(inviteText(uri))
		if got, ok := plan.Target(dialled(invite)); got != want || ok != (want != "") {
			t.Errorf("%s dials %q, not %q", uri, got, want)
		}
	}
}

func TestOnlyAListedPBXNamesThePhone(t *testing.T) {
	const proxied, contact = "Via: SIP/2.0/UDP 192.168.1.9;branch=z9hG4bK0;received=10.0.0.30", "Contact: <sip:line1@10.0.0.21:5064>"
	for _, c := range []struct {
		headers       []string
		listed        bool
		address, back string
		source        chain.MAC
	}{
		{[]string{contact}, false, "10.0.0.21", "sip:line1@10.0.0.21:5064;transport=udp", chain.MAC{}},
		{[]string{"Contact: <sip:line1@192.0.2.9:5064>"}, false, "10.0.0.21", "sip:line1@10.0.0.21:40000;transport=udp", chain.MAC{}},
		{[]string{contact, "Emsvc-Phone: 10.0.0.30"}, false, "invalid IP", "sip:4301@pbx.test", chain.MAC{}},
		{[]string{"Contact: <sip:line1@10.0.0.21;line=x7;maddr=192.0.2.9;transport=tcp>"}, false, "10.0.0.21", "sip:line1@10.0.0.21:5060;transport=udp;line=x7", chain.MAC{}},
		{[]string{"Contact: <sip:10.0.0.21:5064>"}, false, "10.0.0.21", "sip:10.0.0.21:5064;transport=udp", chain.MAC{}},
		{[]string{contact, "User-Agent: Asterisk PBX 20.5.0"}, false, "invalid IP", "sip:4301@pbx.test", chain.MAC{}},
		{[]string{proxied}, false, "invalid IP", "sip:4301@pbx.test", chain.MAC{}},
		{[]string{proxied}, true, "10.0.0.30", "sip:4301@pbx.test", chain.MAC{}},
		{[]string{proxied, "Emsvc-Phone: 10.0.0.31:5060 0200.0000.00AA"}, true, "10.0.0.31", "sip:4301@pbx.test", chain.MAC{2, 0, 0, 0, 0, 0xAA}},
		{[]string{"Emsvc-Phone: ff:ff:ff:ff:ff:ff desk"}, true, "invalid IP", "sip:4301@pbx.test", chain.MAC{}},
	} {
		got := readCaller(parse(inviteText("sip:911@h", c.headers...)), c.listed)
		to, err := callbackTarget(got, got.Peer.Addr())
		if err != nil || got.Address.String() != c.address || got.Source != c.source || to.URIs[0].String() != c.back {
			t.Errorf("%q gives %+v, reached at %v: %v", c.headers, got, to, err)
		}
	}
}

func TestASelfReportedMACFindsNoPort(t *testing.T) {
	c := readCaller(parse(inviteText("sip:911@h", "P-Preferred-Identity: <tel:+1-303-555-0131>", "Accept-Language: es;q=0.9, *, en",
		`Contact: <sip:a@10.0.0.21>;+sip.instance="<urn:uuid:00000000-0000-1000-8000-0200000000aa>"`)), false)
	if c.MAC != (chain.MAC{2, 0, 0, 0, 0, 0xAA}) || c.Source.Unicast() || c.Number != "+13035550131" || !slices.Equal(c.Languages, []string{"es", "en"}) {
		t.Errorf("the caller is %+v", c)
	}
}

func TestTheNumberMayBeTheSecondIdentity(t *testing.T) {
	const extension, number = `P-Asserted-Identity: "Desk, east" <sip:4301@pbx.test>`, "<tel:+13035550131>"
	for _, headers := range [][]string{{extension + ", " + number}, {extension, "P-Asserted-Identity: " + number}} {
		if c := readCaller(parse(inviteText("sip:911@h", headers...)), true); c.Number != "+13035550131" || c.Name != "4301 Desk, east" {
			t.Errorf("%q gives %+v", headers, c)
		}
	}
}

func TestATelURIIsCalledBackAtItsPBX(t *testing.T) {
	c := readCaller(parse(strings.Replace(inviteText("sip:911@h"), "sip:4301@pbx.test", "tel:+1-303-555-0131", 1)), true)
	if to, err := callbackTarget(c, c.Peer.Addr()); err != nil || to.URIs[0].String() != "sip:+13035550131@10.0.0.21:5062;user=phone" {
		t.Errorf("it is reached at %v: %v", to, err)
	}
}

func TestMediaGoesOnlyToThePhone(t *testing.T) {
	const sdp = "c=IN IP4 10.0.0.21\r\nc=IN IP4 0.0.0.0\r\n\u00a0c=IN IP4 192.0.2.9/1\r\nc=IN IP4 192.0.2.9 10.0.0.21\nm=audio 7000 RTP/AVP 0\r\n"
	const want = "c=IN IP4 10.0.0.21\r\nc=IN IP4 0.0.0.0\r\nc=IN IP4 phone.invalid\r\nc=IN IP4 phone.invalid\r\nm=audio 7000 RTP/AVP 0\r\n"
	if got := string(restrictAddresses([]byte(sdp), []netip.Prefix{netip.MustParsePrefix("10.0.0.21/32")})); got != want {
		t.Errorf("got %q", got)
	}
}

func TestWhoMaySendMediaElsewhere(t *testing.T) {
	const peer, phone, listed, other = "10.0.0.5", "10.0.0.21", "10.0.0.6", "192.0.2.9"
	pbxs := []netip.Prefix{netip.MustParsePrefix("10.0.0.4/30")}
	anywhere := []string{peer, phone, listed, other}
	for _, row := range []struct {
		who     gateway.Caller
		test    bool
		reaches []string
	}{
		{gateway.Caller{Route: gateway.Direct}, false, []string{peer}},
		{gateway.Caller{Route: gateway.ViaUnlistedPBX}, false, anywhere},
		{gateway.Caller{Route: gateway.ViaUnlistedPBX}, true, []string{peer}},
		{gateway.Caller{Route: gateway.ViaPBX}, false, anywhere},
		{gateway.Caller{Route: gateway.ViaPBX}, true, []string{peer, listed}},
		{gateway.Caller{Route: gateway.ViaPBX, Address: netip.MustParseAddr(phone)}, true, []string{peer, phone, listed}},
	} {
		policy := mediaPolicy{caller: row.who, peer: netip.MustParseAddr(peer), pbxs: pbxs}
		for _, address := range anywhere {
			sdp := "c=IN IP4 " + address + "\r\n"
			if got := string(policy.restrict([]byte(sdp), row.test)); (got == sdp) != slices.Contains(row.reaches, address) {
				t.Errorf("%s, test %t: %q became %q", row.who.Route, row.test, sdp, got)
			}
		}
	}
}

func FuzzInvite(f *testing.F) {
	f.Add(inviteText("tel:911", "Emsvc-Phone: [::1]:5 02-00-00-00-00-01", "P-Asserted-Identity: \"A\tB\" <sip:+1@h>"), true)
	f.Add(inviteText("urn:service:sos", "Contact: <sip:a%0d@10.0.0.21:70000>", "Contact: *"), false)
	f.Fuzz(func(t *testing.T, text string, listed bool) {
		invite := parse(text)
		if invite == nil || invite.Via() == nil || invite.From() == nil || invite.To() == nil {
			return
		}
		if target, ok := plan.Target(dialled(invite)); ok && !validTarget.MatchString(target) {
			t.Errorf("it dials %q", target)
		}
		c := readCaller(invite, listed)
		if len(c.Name) > connection.MaxPhoneName || strings.ContainsAny(c.Name, "\r\n") {
			t.Errorf("its name is %q", c.Name)
		}
		if to, err := callbackTarget(c, c.Peer.Addr()); err == nil && !strings.HasPrefix(to.Via.String(), "sip:10.0.0.21:") {
			t.Errorf("its callback goes to %s", to.Via)
		}
	})
}
