package e2e

import (
	"regexp"
	"strings"
	"testing"

	"github.com/emsvc/emsvc/internal/lab"
)

func TestEachProfileOptionShowsInTheINVITE(t *testing.T) {
	const anonymous, token = `From: "Anonymous" <sip:anonymous@anonymous.invalid>`, `P-Asserted-Identity: <sip:\w+@192.0.2.1:5060`
	profiles := []struct {
		profile    string
		has, lacks []string // patterns
	}{
		{"", []string{`^INVITE urn:service:sos `, `Route: <sip:192.0.2.2:5060;lr>`, anonymous, token,
			`(?s)m=audio.*a=hlang-send:es en\r\na=hlang-recv:es en\r\nm=text.*a=hlang-send:es en\r\na=hlang-recv:es en\r`, `Accept-Language: es, en`},
			[]string{`Resource-Priority`, `P-Access-Network-Info`, `urn:emergency:uid`, `a=crypto`}},
		{`number = "911"`, []string{`^INVITE sip:911@192.0.2.2:5060 `, `To: <sip:911@192.0.2.2>`, `Geolocation-Routing: yes`}, []string{`urn:service:sos`, `\nRoute:`}},
		{`identity = "+13035550100"`, []string{`From: <sip:\+13035550100@192.0.2.2;user=phone>`, `P-Asserted-Identity: <sip:\+13035550100@192.0.2.2;user=phone>`}, nil},
		{"identity = \"campus7\"\nidentity_in = \"from\"", []string{`From: <sip:campus7@192.0.2.2>`, token}, []string{`user=phone`}},
		{"identity = \"tel:+13035550100\"\nidentity_in = \"asserted\"", []string{anonymous, `P-Asserted-Identity: <tel:\+13035550100>`}, nil},
		{`body = "small"`, []string{`Geolocation: <cid:`, `Content-Type: application/pidf\+xml`, `RTP/AVP 0 8 101\r`}, []string{`Call-Info`, `m=text`, `hlang`}},
		{`body = "sdp"`, []string{`Content-Type: application/sdp\r\nContent-Length`}, []string{`Geolocation`, `Call-Info`, `multipart`}},
		{`nena_ids = true`, []string{`Call-Info: <urn:emergency:uid:callid:[A-Za-z0-9]{10,32}:campus.test>;purpose=emergency-CallId`,
			`Call-Info: <urn:emergency:uid:incidentid:[A-Za-z0-9]{10,32}:campus.test>;purpose=emergency-IncidentId`}, nil},
		{`resource_priority = "esnet.1"`, []string{`Resource-Priority: esnet.1\r`}, nil},
		{`access_network_info = true`, []string{`P-Access-Network-Info: IEEE-802.3;eth-location=020000000002.eth1;network-provided\r`}, nil},
		{`srtp = "offered"`, []string{`m=audio \d+ RTP/AVP `, `a=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:\S{40}\r`}, nil},
	}
	withPeers(t, func(p *peering) {
		const provider = "[provider]\ndomain = \"campus.test\""
		tap := p.wiretap()
		centre := p.outside.PSAP(lab.PSAPAddress)
		p.startPONA(provider + viaTrunk("sip:192.0.2.2:5060"))
		for _, c := range profiles {
			p.pona.Reload(peerPorts + provider + viaTrunk("sip:192.0.2.2:5060", c.profile))
			phone := p.dial("--language", "es", "--language", "en", "--callback-wait", "0s", "--duration", "1ms")
			invite := p.Answer(centre).Invite()
			phone.Succeed()
			for _, pattern := range c.has {
				lab.Expect(regexp.MustCompile(pattern).MatchString(invite), "with %q the INVITE lacks %s:\n%.1800s", c.profile, pattern, invite)
			}
			for _, pattern := range c.lacks {
				lab.Expect(!regexp.MustCompile(pattern).MatchString(invite), "with %q the INVITE has %s:\n%.1800s", c.profile, pattern, invite)
			}
		}
		offers := column(tap.wiresharkFields("sdp.owner"), "sdp.owner")
		lab.Expect(len(offers) == len(profiles), "tshark has read %d offers", len(offers))
	})
}

func TestAnAccessPointIsNamedInAccessNetworkInfo(t *testing.T) {
	t.Parallel()
	play(t, func(s *lab.Site) {
		c := s.Campus()
		c.PONA.Reload(peerPorts + "[sip]\nlisten = \"" + lab.PONAAddress + `"` + viaTrunk("sip:192.0.2.2:5060", "access_network_info = true"))
		_, call := connect(s, c.Terminal, c.Outside.PSAP(lab.PSAPAddress))
		expectText("the header", call.Header("P-Access-Network-Info"), "IEEE-802.11;i-wlan-node-id=020000000001;network-provided")
	})
}

func TestSIPMistakesNameFileLineAndKey(t *testing.T) {
	const route = "[route.a]\nuri = \"sip:192.0.2.2\"\n"
	for mistake, want := range map[string]string{
		"[sip]\nlisten = \"5060\"":                           "6: sip.listen: ",
		"[sip]\nlisten_tls = \":5061\"":                      "6: sip.listen_tls: needs a certificate",
		"[sip]\nadvertise = \"nat.test\"":                    "6: sip.advertise: ",
		"[sip]\ndns = [\"ns.test\"]":                         "6: sip.dns: ",
		"[sip]\ndscp = 64":                                   "6: sip.dscp: must be from 0 to 63",
		"[sip]\nmedia_dscp = 300":                            "6: sip.media_dscp: ",
		"[sip]\nca = \"absent.pem\"":                         "6: sip.ca: ",
		"[sip]\nca = \"pona.toml\"":                          "6: sip.ca: ",
		"[sip]\ncertificate = \"pona.toml\"":                 "6: sip.certificate: ",
		"[sip]\nlisten_tls = \":5060\"\ncertificate = \"x\"": "6: sip.listen_tls: ",
		"[route.a]\nnumber = \"911\"":                        "5: route.a.uri: is missing",
		"[route.a]\nuri = \"192.0.2.2\"":                     "6: route.a.uri: ",
		"[route.a]\nuri = \"sip:192.0.2.2;transport=sctp\"":  "6: route.a.uri: ",
		"[route.a]\nuri = \"sip:2001:db8::2\"":               "6: route.a.uri: ",
		route + "numbr = \"911\"":                            `7: route.a.numbr: unknown key; did you mean "number"?`,
		route + "identity = \"+1 303\"":                      "7: route.a.identity: ",
		route + "body = \"tiny\"":                            `7: route.a.body: "tiny" is not one of full, small, sdp`,
		route + "tls = true":                                 "7: route.a.tls: ",
		route + "media_from = [\"192.0.2\"]":                 "7: route.a.media_from: ",
		route + "resource_priority = \"1\"":                  "7: route.a.resource_priority: ",
		route + "register = true":                            "5: route.a.username: is needed",
		route + "username = \"u\"\npassword_file = \"none\"": "8: route.a.password_file: ",
	} {
		play(t, func(s *lab.Site) {
			// The lab's own settings take three lines.
			refused := s.Host("pona").PONA("ports = [\"eth1\"]\n" + mistake + "\n[routing]\ndefault = [\"sip:192.0.2.2\"]")
			if refused.Wait() != 2 || !strings.Contains(refused.Log(), "pona.toml:"+want) {
				t.Errorf("for %q it says %s", mistake, refused.Log())
			}
		})
	}
}
