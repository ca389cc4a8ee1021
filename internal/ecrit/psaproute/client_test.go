package psaproute

import (
	"encoding/pem"
	"fmt"
	"net"
	"net/http/httptest"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/emsvc/emsvc/internal/test/testenv"
)

// serveNAPTR starts a DNS server with a NAPTR record for each domain. The record gives the host name of that domain's
// mock server.
func serveNAPTR(t *testing.T, servers map[string]*mockServer) Options {
	conn, err := net.ListenPacket("udp", "127.0.0.1:0")
	testenv.Check(t, err)
	records := "host.test. 60 A 127.0.0.1\n"
	for domain, server := range servers {
		records += fmt.Sprintf(`%s. 60 NAPTR 100 10 "u" "LoST:http" "!.*!%s/lost!" .`+"\n", domain, strings.Replace(server.URL, "127.0.0.1", "host.test", 1))
	}
	testenv.DNS(t, conn, records)
	return Options{DNS: []netip.AddrPort{netip.MustParseAddrPort(conn.LocalAddr().String())}}
}

func redirect(target string) func(string) string {
	return always(`<redirect xmlns="urn:ietf:params:xml:ns:lost1" source="west.test" target="` + target + `"/>`)
}

func TestDiscoveryAndRedirects(t *testing.T) {
	east, fixed := plainMock(t, always(mappingReply("east", inAnHour, "", ""))), plainMock(t, always(mappingReply("fixed", inAnHour, "", "")))
	o := serveNAPTR(t, map[string]*mockServer{"west.test": plainMock(t, redirect("east.test")), "east.test": east, "loop.test": plainMock(t, redirect("loop.test"))})
	for domain, want := range map[string]string{"west.test": "sos east", "none.test": "sos fixed", "loop.test": ""} {
		r := open(t, fixed.config()+"lost_domain = '"+domain+"'", o)
		if err := r.Fetch(t.Context(), "sos", boulder); (err != nil) != (want == "") || (len(r.Alarms()) > 0) != (domain != "west.test") {
			t.Error(domain, err, r.Alarms())
		}
		r.expect(t, "sos", boulder, want)
	}
	if received := east.received(); len(received) != 1 || !strings.Contains(received[0], `<via source="west.test">`) {
		t.Error(received)
	}
}

func TestASecondServerIsAskedFirstOnceTheFirstIsDown(t *testing.T) {
	first, second := plainMock(t, always("down")), plainMock(t, always(mappingReply("b", inAnHour, "", "")))
	r := open(t, fmt.Sprintf("lost = [%q, %q]", first.URL, second.URL), Options{})
	r.prefetchAt(t, 0, boulder)
	r.expect(t, "sos.ambulance", boulder, "sos.ambulance b")
	if len(first.received()) != 1 || !hasAlarm(r, first.URL) {
		t.Error(len(first.received()), r.Alarms())
	}
}

func TestTLSThenPlain(t *testing.T) {
	secure, plain := newMock(t, always(mappingReply("secure", inAnHour, "", "")), httptest.NewTLSServer), plainMock(t, always(mappingReply("plain", inAnHour, "", "")))
	ca := filepath.Join(t.TempDir(), "ca.pem")
	testenv.Check(t, os.WriteFile(ca, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: secure.Certificate().Raw}), 0o600))
	withoutTLS := strings.Replace(plain.URL, "http://", "https://user:secret@", 1)
	for text, want := range map[string]string{
		fmt.Sprintf("lost = [%q, %q]\nlost_ca = %q", plain.URL, secure.URL, ca): "sos secure",
		fmt.Sprintf("lost = [%q]", secure.URL):                                  "", // Its certificate is not trusted.
		fmt.Sprintf("lost = [%q]", withoutTLS):                                  "sos plain",
		fmt.Sprintf("lost = [%q]\nlost_tls_only = true", withoutTLS):            "",
	} {
		r := open(t, text, Options{})
		err := r.Fetch(t.Context(), "sos", boulder)
		r.expect(t, "sos", boulder, want)
		if (err != nil) != (want == "") || hasAlarm(r, "https://") == (want == "sos secure") || hasAlarm(r, "secret") {
			t.Error(text, err, r.Alarms())
		}
	}
}

func TestARedirectToNowhereHoldsUpNoOtherPlace(t *testing.T) {
	server := plainMock(t, redirect("none.test"))
	r := open(t, server.config(), serveNAPTR(t, nil))
	if err := r.Fetch(t.Context(), "sos", boulder); err == nil || !hasAlarm(r, "none.test has no NAPTR") {
		t.Error(err, r.Alarms())
	}
	server.setReply(mappingReply("a", inAnHour, "", ""))
	testenv.Check(t, r.Fetch(t.Context(), "sos", at(1, 1)))
	r.expect(t, "sos", at(1, 1), "sos a")
}
