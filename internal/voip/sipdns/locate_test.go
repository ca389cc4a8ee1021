package sipdns

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/emsvc/emsvc/internal/test/testenv"
	"github.com/emsvc/emsvc/internal/voip/sipnet"
)

const zone = `
naptr.test.           0 NAPTR 10 10 "S" "SIP+D2U" "" _u.naptr.test.
naptr.test.           0 NAPTR 20 10 "s" "SIPS+D2T" "" _s.naptr.test.
naptr.test.           0 NAPTR 5 10 "u" "E2U+sip" "!^.*$!sip:x@y!" .
_u.naptr.test.        0 SRV 1 0 5070 a.test.
_s.naptr.test.        0 SRV 2 0 5072 a.test.
_s.naptr.test.        0 SRV 1 0 5071 b.test.
_sip._tcp.srv.test.   0 SRV 1 0 5080 gone.test.
_sip._tcp.srv.test.   0 SRV 2 0 5081 a.test.
_sips._tcp.srv.test.  0 SRV 0 0 0 .
srv.test.             0 A 192.0.2.9
a.test.               0 A 192.0.2.1
b.test.               0 A 192.0.2.2
b.test.               0 AAAA 2001:db8::2
`

var all = []string{sipnet.TLS, sipnet.TCP, sipnet.UDP}

func serve(t *testing.T) (*Resolver, *dns.Server) {
	conn, err := net.ListenPacket("udp", "127.0.0.1:0")
	testenv.Check(t, err)
	return &Resolver{Servers: []netip.AddrPort{netip.MustParseAddrPort(conn.LocalAddr().String())}}, testenv.DNS(t, conn, zone)
}

func locate(r *Resolver, host string, port uint16) string {
	ctx, cancel := context.WithTimeout(context.Background(), testenv.Timeout)
	defer cancel()
	targets, err := r.Locate(ctx, host, port, all)
	if err != nil {
		return err.Error()
	}
	return strings.Trim(fmt.Sprint(targets), "[]")
}

func TestLocate(t *testing.T) {
	r, _ := serve(t)
	for _, test := range []struct {
		host string
		port uint16
		want string
	}{
		{"naptr.test", 0, "tls:192.0.2.2:5071 tls:[2001:db8::2]:5071 tls:192.0.2.1:5072 udp:192.0.2.1:5070"},
		{"SRV.test", 0, "tcp:192.0.2.1:5081"},
		{"srv.test", 5090, "tls:192.0.2.9:5090 tcp:192.0.2.9:5090 udp:192.0.2.9:5090"},
		{"a.test", 0, "tls:192.0.2.1:5061 tcp:192.0.2.1:5060 udp:192.0.2.1:5060"},
		{"[2001:db8::7]", 5061, "tls:[2001:db8::7]:5061 tcp:[2001:db8::7]:5060 udp:[2001:db8::7]:5060"},
		{"gone.test", 0, "gone.test has no address"},
	} {
		if got := locate(r, test.host, test.port); got != test.want {
			t.Errorf("%s:%d: got %s, want %s", test.host, test.port, got, test.want)
		}
	}
	if targets, _ := r.Locate(t.Context(), "naptr.test", 0, all); targets[0].Name != "naptr.test" {
		t.Errorf("the certificate would be checked against %q", targets[0].Name)
	}
}

func TestADeadServerCostsNoAnswer(t *testing.T) {
	r, server := serve(t)
	silent, err := net.ListenPacket("udp", "127.0.0.1:0")
	testenv.Check(t, err)
	defer silent.Close()
	r.Servers = append([]netip.AddrPort{netip.MustParseAddrPort(silent.LocalAddr().String())}, r.Servers...)
	const want = "tcp:192.0.2.1:5081"
	if got := locate(r, "srv.test", 0); got != want {
		t.Fatalf("behind a silent server: %s", got)
	}
	testenv.Check(t, server.Shutdown())
	for _, e := range r.cache {
		e.expires = time.Time{}
	}
	if got := locate(r, "srv.test", 0); got != want {
		t.Errorf("with all servers gone: %s", got)
	}
}

func TestWeightsShareTheCalls(t *testing.T) {
	heavy, first := &dns.SRV{Weight: 90}, 0
	for range 10_000 {
		if order([]*dns.SRV{{Weight: 10}, heavy, {Priority: 1, Weight: 60000}})[0] == heavy {
			first++
		}
	}
	if first < 8700 || first > 9300 {
		t.Errorf("a weight of 90 in 100 came first %d times in 10,000", first)
	}
}

func TestTheSystemsResolverGivesBothFamilies(t *testing.T) {
	own, _ := serve(t)
	system := &net.Resolver{PreferGo: true, Dial: func(ctx context.Context, _, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "udp", own.Servers[0].String())
	}}
	targets, err := (&Resolver{system: system}).Locate(t.Context(), "b.test", 5060, []string{sipnet.TCP})
	if got := fmt.Sprint(targets); got != "[tcp:192.0.2.2:5060 tcp:[2001:db8::2]:5060]" {
		t.Errorf("got %s, %v", got, err)
	}
}
