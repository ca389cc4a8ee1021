// Package sipdns finds a domain's SIP servers (RFC 3263), and its LoST servers by U-NAPTR.
package sipdns

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"sync"
	"time"

	"github.com/miekg/dns"
)

const (
	// Another server is asked after nextServerAfter, and all are given up on after patience.
	nextServerAfter, patience = 300 * time.Millisecond, 5 * time.Second
	// stalePatience is how long a call waits for a fresh answer when it has an old one.
	stalePatience  = 100 * time.Millisecond
	minTTL, maxTTL = time.Second, time.Hour
	// negativeTTL is for a name without such records, and for what the system's resolver says.
	negativeTTL = 30 * time.Second
	maxCached   = 4096
)

// Resolver keeps every answer for as long as it gets no better one, so that a dead DNS stops no call.
type Resolver struct {
	// Servers are asked. With none, those of resolv.conf are, and addresses come from the system's resolver.
	Servers []netip.AddrPort

	system *net.Resolver // nil but in tests

	mu    sync.Mutex
	cache map[question]*entry
}

type question struct {
	name string
	kind uint16
}

type entry struct {
	records []dns.RR
	err     error
	known   bool
	expires time.Time
	asking  chan struct{} // closed when the answer is in
}

func (r *Resolver) lookUp(ctx context.Context, name string, kind uint16) ([]dns.RR, error) {
	q := question{strings.ToLower(dns.Fqdn(name)), kind}
	r.mu.Lock()
	e := r.cache[q]
	if e == nil {
		if r.cache == nil || len(r.cache) >= maxCached {
			r.cache = map[question]*entry{}
		}
		e = new(entry)
		r.cache[q] = e
	}
	if e.asking == nil && time.Now().After(e.expires) {
		e.asking = make(chan struct{})
		go r.refresh(q, e)
	}
	asking, tried := e.asking, e.known || e.err != nil
	r.mu.Unlock()
	if asking != nil {
		var enough <-chan time.Time
		if tried {
			enough = time.After(stalePatience)
		}
		select {
		case <-asking:
		case <-enough:
		case <-ctx.Done():
		}
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if e.known {
		return e.records, nil
	}
	return nil, fmt.Errorf("looking up %s: %w", name, errors.Join(e.err, ctx.Err()))
}

func (r *Resolver) refresh(q question, e *entry) {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	ask := r.ask
	if len(r.Servers) == 0 && (q.kind == dns.TypeA || q.kind == dns.TypeAAAA) {
		ask = r.askSystem
	}
	records, err := ask(ctx, q)
	ttl := negativeTTL
	if len(records) > 0 {
		ttl = maxTTL
	}
	for _, record := range records {
		ttl = min(ttl, time.Duration(record.Header().Ttl)*time.Second)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if e.err, e.expires = err, time.Now().Add(minTTL); err == nil {
		e.records, e.known, e.expires = records, true, time.Now().Add(max(ttl, minTTL))
	}
	close(e.asking)
	e.asking = nil
}

func (r *Resolver) servers() (servers []string) {
	for _, server := range r.Servers {
		servers = append(servers, server.String())
	}
	if len(servers) > 0 {
		return servers
	}
	if system, err := dns.ClientConfigFromFile("/etc/resolv.conf"); err == nil {
		for _, server := range system.Servers {
			servers = append(servers, net.JoinHostPort(server, system.Port))
		}
	}
	return servers
}

// ask takes the first good answer. It goes round the servers twice, in case of loss.
func (r *Resolver) ask(ctx context.Context, q question) ([]dns.RR, error) {
	if strings.HasSuffix("."+q.name, ".localhost.") { // RFC 6761 §6.3
		return nil, nil
	}
	type answer struct {
		records []dns.RR
		err     error
	}
	servers := r.servers()
	servers = append(servers, servers...)
	answers, err := make(chan answer, len(servers)), errors.New("there is no DNS server")
	for asked, failed := 0, 0; failed < len(servers); {
		if asked < len(servers) {
			go func(server string) {
				records, err := exchange(ctx, server, q)
				answers <- answer{records, err}
			}(servers[asked])
			asked++
		}
		select {
		case a := <-answers:
			if failed, err = failed+1, a.err; err == nil {
				return a.records, nil
			}
		case <-time.After(nextServerAfter):
		}
	}
	return nil, err
}

func exchange(ctx context.Context, server string, q question) (records []dns.RR, err error) {
	const bufferSize = 1232 // never fragmented
	query := new(dns.Msg).SetQuestion(q.name, q.kind).SetEdns0(bufferSize, false)
	reply, _, err := (&dns.Client{Timeout: patience}).ExchangeContext(ctx, query, server)
	if err == nil && reply.Truncated {
		reply, _, err = (&dns.Client{Net: "tcp", Timeout: patience}).ExchangeContext(ctx, query, server)
	}
	if err != nil {
		return nil, err
	} else if reply.Rcode != dns.RcodeSuccess && reply.Rcode != dns.RcodeNameError {
		return nil, fmt.Errorf("%s answered %s", server, dns.RcodeToString[reply.Rcode])
	}
	for _, record := range reply.Answer {
		if record.Header().Rrtype == q.kind { // the rest is aliases, which the server has followed
			records = append(records, record)
		}
	}
	return records, nil
}

// askSystem also knows the hosts file and the search domains.
func (r *Resolver) askSystem(ctx context.Context, q question) (records []dns.RR, err error) {
	family := "ip4"
	if q.kind == dns.TypeAAAA {
		family = "ip6"
	}
	addresses, err := r.system.LookupIP(ctx, family, strings.TrimSuffix(q.name, "."))
	if failure, ok := errors.AsType[*net.DNSError](err); ok && !failure.IsNotFound {
		return nil, err
	}
	for _, address := range addresses { // IPv4 too, which an AAAA record holds only in its mapped form
		records = append(records, &dns.AAAA{Hdr: dns.RR_Header{Ttl: uint32(negativeTTL / time.Second)}, AAAA: address.To16()})
	}
	return records, nil
}
