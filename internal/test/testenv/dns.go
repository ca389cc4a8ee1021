package testenv

import (
	"net"
	"strings"
	"testing"

	"github.com/miekg/dns"
)

// DNS serves the records of a zone file on conn until the test ends.
func DNS(t testing.TB, conn net.PacketConn, zone string) *dns.Server {
	t.Helper()
	var records []dns.RR
	parser := dns.NewZoneParser(strings.NewReader(zone), "", "")
	for record, ok := parser.Next(); ok; record, ok = parser.Next() {
		records = append(records, record)
	}
	Check(t, parser.Err())
	started := make(chan struct{})
	server := &dns.Server{PacketConn: conn, NotifyStartedFunc: func() { close(started) }, Handler: dns.HandlerFunc(func(w dns.ResponseWriter, query *dns.Msg) {
		reply := new(dns.Msg).SetReply(query)
		for _, record := range records {
			if h, q := record.Header(), query.Question[0]; strings.EqualFold(h.Name, q.Name) && h.Rrtype == q.Qtype {
				reply.Answer = append(reply.Answer, record)
			}
		}
		_ = w.WriteMsg(reply) // The client asks again if the reply is lost.
	})}
	go func() { _ = server.ActivateAndServe() }() // Shutdown ends it.
	<-started
	t.Cleanup(func() { _ = server.Shutdown() }) // It fails if the test has already shut the server down.
	return server
}
