package e2e

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/internal/test/testenv"
	"github.com/emsvc/emsvc/sip"
	"github.com/emsvc/emsvc/terminal"
)

func (p *peering) kamailio(defines ...string) *lab.Process {
	return p.startKamailio("kamailio.cfg", defines)
}

func (p *peering) startKamailio(config string, defines []string) *lab.Process {
	// Kamailio runs in a PID namespace, so that its workers die with it.
	args := []string{"--pid", "--kill-child", testenv.Program(p.t, "kamailio"), "-DD", "-E", "-m", "32", "-Y", ".", "-w", ".",
		"-f", p.outside.Write(config, peerFile(config, nil))}
	for _, name := range defines {
		args = append(args, "-A", name)
	}
	proxy := p.start(p.outside, "unshare", args...)
	p.awaitTCP(proxy, "5060")
	return proxy
}

func (p *peering) behindKamailio(account string) *baresip {
	return p.baresip("192.0.2.2:5070", `;audio_codecs=PCMA;outbound="sip:192.0.2.2:5060;transport=tcp"`+account)
}

// selfSigned returns a certificate for an address, and its key, as PEM.
func selfSigned(address string) string {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	lab.Must(err)
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: address}, IPAddresses: []net.IP{net.ParseIP(address)},
		NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(time.Hour),
	}
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	lab.Must(err)
	secret, err := x509.MarshalPKCS8PrivateKey(key)
	lab.Must(err)
	return string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate})) +
		string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: secret}))
}

// certify makes the PONA and the proxy trust each other's certificate, and returns the [sip] table.
func (p *peering) certify(proxyName string) string {
	own, proxy := selfSigned("192.0.2.1"), selfSigned(proxyName)
	p.inside.Write("own.pem", own)
	p.inside.Write("ca.pem", proxy)
	p.outside.Write("proxy.pem", proxy)
	p.outside.Write("ca.pem", own)
	return "[sip]\nlisten_tls = \":5061\"\ncertificate = \"own.pem\"\nca = \"ca.pem\"\n"
}

// awaitTLS waits until the PONA has a TLS connection to its route. A call that came earlier would not wait for a slow handshake.
func (p *peering) awaitTLS() {
	expectText("the route's target", p.pona.AwaitRoute(), "tls:")
}

func TestKamailioCarriesACallAndACallbackOverTLS(t *testing.T) {
	withPeers(t, func(p *peering) {
		table := p.certify("192.0.2.2")
		proxy := p.kamailio("TLS")
		taker := p.behindKamailio(";mediaenc=srtp")
		p.startPONA(table + viaTrunk("sips:192.0.2.2"))
		p.awaitTLS()
		taker.callAndCallBack()
		expectText("the Contact", taker.contact(), "@192.0.2.1:5061;transport=tls")
		taker.AwaitOutput("SRTP is Enabled")
		proxy.AwaitLog("got INVITE over tls", "for urn:service:sos\n",
			"routed ACK from 192.0.2.1", "routed BYE from 192.0.2.2", "routed ACK from 192.0.2.2", "routed BYE from 192.0.2.1")
		expectNoText("the proxy's log", proxy.Log(), "over tcp from 192.0.2.1", "over udp from 192.0.2.1")
		lab.Expect(p.pona.Count("calls_unencrypted") == 0, "the call counts as unencrypted")
	})
}

func TestTLSFirstOverridesTheURI(t *testing.T) {
	withPeers(t, func(p *peering) {
		table := p.certify("192.0.2.2")
		proxy := p.kamailio("TLS")
		taker := p.behindKamailio("")
		p.startPONA(table + viaTrunk("sip:192.0.2.2;transport=udp", `tls = "first"`))
		p.awaitTLS()
		phone := p.dial()
		taker.talk(phone, phone.Interrupt)
		proxy.AwaitLog("got INVITE over tls")
	})
}

func TestABadCertificateFallsBackUnlessTLSIsRequired(t *testing.T) {
	withPeers(t, func(p *peering) {
		table := p.certify("192.0.2.99")
		proxy := p.kamailio("TLS")
		taker := p.behindKamailio("")
		p.startPONA(table + viaTrunk("sips:192.0.2.2", `tls = "required"`))
		expectText("the alarm", p.pona.AwaitAlarm("does not answer"), "certificate is valid for 192.0.2.99")
		phone := p.dial()
		lab.Expect(phone.Await(terminal.Status).Status == "retrying", "the caller is not told")
		phone.Interrupt()
		phone.Wait()
		expectNoText("the proxy's log", proxy.Log(), "got ")

		p.pona.Reload(peerPorts + table + viaTrunk("sips:192.0.2.2", "access_network_info = true"))
		phone = p.dial()
		taker.talk(phone, phone.Interrupt)
		p.pona.AwaitAlarm("TLS to sips:192.0.2.2 failed")
		p.pona.AwaitLog("reached only without TLS")
		proxy.AwaitLog("got INVITE over tcp", "routed BYE from 192.0.2.1")
		expectNoText("what baresip got", taker.Output(), "P-Access-Network-Info", "a=crypto")
	})
}

func TestKamailioTakesOurPassword(t *testing.T) {
	for name, c := range map[string]struct {
		uri, username string
		defines       []string
	}{
		"MD5 over UDP":     {"sip:192.0.2.2;transport=udp", "campus", []string{"PASSWORD"}},
		"SHA-256 over TCP": {"sip:192.0.2.2:5060", "campus@carrier.test", []string{"PASSWORD", "SHA256"}},
	} {
		t.Run(name, func(t *testing.T) {
			withPeers(t, func(p *peering) {
				proxy := p.kamailio(c.defines...)
				taker := p.behindKamailio("")
				p.inside.Write("password", "correct horse\n")
				p.startPONA(viaTrunk(c.uri, `username = "`+c.username+`"`, `password_file = "password"`, "register = true",
					`srtp = "offered"`)) // This baresip ignores the offer of SRTP.
				taker.callAndCallBack()
				proxy.AwaitLog("for urn:service:sos\n", "authenticated INVITE of campus", "routed BYE from 192.0.2.1")
				p.Await("the registration is refreshed", func() bool { return strings.Count(proxy.Log(), "authenticated REGISTER") >= 2 })
				lab.Expect(p.firstRoute().Registration == sip.Registered, "the route is %+v", p.firstRoute())
			})
		})
	}
}

func TestAWrongPasswordRaisesAlarms(t *testing.T) {
	withPeers(t, func(p *peering) {
		proxy := p.kamailio("PASSWORD")
		p.startPONA(viaTrunk("sip:192.0.2.2:5060", `username = "campus"`, `password = "wrong horse"`, "register = true"))
		p.pona.AwaitAlarm("is not registered: answered 401")
		p.dial()
		p.pona.AwaitAlarm("answered 407")
		expectNoText("the proxy's log", proxy.Log(), "authenticated")
		expectNoText("the PONA's log", p.pona.Log(), "horse")
	})
}

func TestProbesKeepOneConnectionAndShowADeadRoute(t *testing.T) {
	withPeers(t, func(p *peering) {
		proxy := p.kamailio()
		p.startPONA("[routing]\ndefault = [\"sip:192.0.2.2:5060\"]\nprobe_interval = \"1s\"")
		status := func() string {
			command := p.pona.Command("status")
			command.Wait()
			return command.Output()
		}
		var probes []string
		p.Await("two probes have come", func() bool {
			probes = regexp.MustCompile(`got OPTIONS over \w+ from \S+`).FindAllString(proxy.Log(), -1)
			return len(probes) >= 2
		})
		lab.Expect(len(slices.Compact(slices.Clone(probes))) == 1, "the probes came as %q", probes)
		expectText("the status", status(), "route sip:192.0.2.2:5060: tcp:192.0.2.2:5060")

		proxy.Kill()
		p.pona.AwaitAlarm("does not answer")
		expectText("the status", status(), "route sip:192.0.2.2:5060 does not answer", "connection refused")
		p.kamailio()
		p.Await("the route is back", func() bool { return p.firstRoute().Problem == "" })
		expectNoText("the status", status(), "does not answer")
	})
}
