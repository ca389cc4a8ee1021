package sipdns

import (
	"net"
	"net/netip"
	"slices"
	"testing"

	"github.com/emsvc/emsvc/internal/test/testenv"
)

func TestURIs(t *testing.T) {
	conn, err := net.ListenPacket("udp", "127.0.0.1:0")
	testenv.Check(t, err)
	testenv.DNS(t, conn, `
site.test. 60 NAPTR 200 10 "u" "LoST:http" "!.*!http://b.test/lost!" .
site.test. 60 NAPTR 100 10 "" "LoST:https" "" host.test.
site.test. 60 NAPTR 100 10 "u" "LIS:HELD" "!.*!https://lis.test/!" .
site.test. 60 NAPTR 300 10 "u" "LoST:http" "!broken" .
host.test. 60 NAPTR 100 10 "U" "lost:https" "#.*#https://a.test/lost#" .
loop.test. 60 NAPTR 100 10 "" "LoST:https" "" loop.test.
`)
	r := Resolver{Servers: []netip.AddrPort{netip.MustParseAddrPort(conn.LocalAddr().String())}}
	if got, err := r.URIs(t.Context(), "site.test", "LoST"); err != nil || !slices.Equal(got, []string{"https://a.test/lost", "http://b.test/lost"}) {
		t.Error(got, err)
	}
	for _, domain := range []string{"loop.test", "none.test"} {
		if got, err := r.URIs(t.Context(), domain, "LoST"); err == nil {
			t.Error(domain, got)
		}
	}
}
