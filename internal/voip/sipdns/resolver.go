// Package sipdns finds a domain's SIP servers (RFC 3263), and its LoST servers by U-NAPTR (RFC 4848).
//
// A [Resolver] is safe for concurrent use. Its mutex guards the cache and the cache's entries, and is never held
// during a query. Queries run in their own goroutines, where a panic fails only that query.
package sipdns

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"strings"
	"sync"
	"time"

	"github.com/miekg/dns"

	"github.com/emsvc/emsvc/internal/daemon/task"
)

const (
	// The next server is queried after nextServerAfter. The whole query fails after queryTimeout.
	nextServerAfter, queryTimeout = 300 * time.Millisecond, 5 * time.Second
	// staleTimeout is how long a lookup waits for a fresh answer when it has an expired one.
	staleTimeout   = 100 * time.Millisecond
	minTTL, maxTTL = time.Second, time.Hour
	// negativeTTL applies to an answer without records, and to answers from the system's resolver.
	negativeTTL = 30 * time.Second
	maxCached   = 4096
)

// Resolver is a caching DNS resolver. It keeps an expired answer until it gets a new one, so that a DNS outage stops no
// call.
type Resolver struct {
	// Servers are the DNS servers to query. If there are none, those of resolv.conf are
	// queried, and addresses come from the system's resolver.
	Servers []netip.AddrPort
	// Crashed, if set, is called with a panic in a query. Otherwise the panic goes to the default logger.
	Crashed func(*task.Panic)

	system *net.Resolver // nil except in tests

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
	asking  chan struct{} // not nil during a query, and closed when it ends
}

// errCrashed is the result of a query that panicked.
var errCrashed = errors.New("the query has crashed")

// confine runs f, and reports its panic if it has one.
func (r *Resolver) confine(f func()) {
	crash := task.Recover(f)
	switch {
	case crash == nil:
	case r.Crashed != nil:
		r.Crashed(crash)
	default:
		slog.Error("a task has crashed", "task", "DNS lookup", "panic", crash.Value, "stack", crash.Stack)
	}
}

// entryFor returns a question's cache entry, and starts a query if the entry has expired.
// asking is nil unless a query is running. tried says that an earlier query has finished.
func (r *Resolver) entryFor(q question) (e *entry, asking <-chan struct{}, tried bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	e = r.cache[q]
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
	return e, e.asking, e.known || e.err != nil
}

func (r *Resolver) lookUp(ctx context.Context, name string, kind uint16) ([]dns.RR, error) {
	e, asking, tried := r.entryFor(question{strings.ToLower(dns.Fqdn(name)), kind})
	if asking != nil {
		var staleDeadline <-chan time.Time
		if tried {
			staleDeadline = time.After(staleTimeout)
		}
		select {
		case <-asking:
		case <-staleDeadline:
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
	ctx, cancel := context.WithTimeout(context.Background(), queryTimeout)
	defer cancel()
	ask := r.ask
	if len(r.Servers) == 0 && (q.kind == dns.TypeA || q.kind == dns.TypeAAAA) {
		ask = r.askSystem
	}
	records, err := []dns.RR(nil), errCrashed
	r.confine(func() { records, err = ask(ctx, q) })
	ttl := negativeTTL
	if len(records) > 0 {
		ttl = maxTTL
	}
	for _, record := range records {
		ttl = min(ttl, time.Duration(record.Header().Ttl)*time.Second)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	e.err, e.expires = err, time.Now().Add(minTTL)
	if err == nil {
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

// ask returns the first successful answer. It tries each server twice, in case a packet is lost.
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
				a := answer{err: errCrashed}
				r.confine(func() { a.records, a.err = exchange(ctx, server, q) })
				answers <- a
			}(servers[asked])
			asked++
		}
		select {
		case a := <-answers:
			failed++
			err = a.err
			if err == nil {
				return a.records, nil
			}
		case <-time.After(nextServerAfter):
		}
	}
	return nil, err
}

func exchange(ctx context.Context, server string, q question) (records []dns.RR, err error) {
	const bufferSize = 1232 // This size avoids IP fragmentation.
	query := new(dns.Msg).SetQuestion(q.name, q.kind).SetEdns0(bufferSize, false)
	reply, _, err := (&dns.Client{Timeout: queryTimeout}).ExchangeContext(ctx, query, server)
	if err == nil && reply.Truncated {
		reply, _, err = (&dns.Client{Net: "tcp", Timeout: queryTimeout}).ExchangeContext(ctx, query, server)
	}
	if err != nil {
		return nil, err
	} else if reply.Rcode != dns.RcodeSuccess && reply.Rcode != dns.RcodeNameError {
		return nil, fmt.Errorf("%s answered %s", server, dns.RcodeToString[reply.Rcode])
	}
	for _, record := range reply.Answer {
		if record.Header().Rrtype == q.kind { // The other records are aliases, which the server has followed.
			records = append(records, record)
		}
	}
	return records, nil
}

// askSystem looks addresses up with the system's resolver, which also uses the hosts file and the search domains.
func (r *Resolver) askSystem(ctx context.Context, q question) (records []dns.RR, err error) {
	family := "ip4"
	if q.kind == dns.TypeAAAA {
		family = "ip6"
	}
	addresses, err := r.system.LookupIP(ctx, family, strings.TrimSuffix(q.name, "."))
	if failure, ok := errors.AsType[*net.DNSError](err); ok && !failure.IsNotFound {
		return nil, err
	}
	for _, address := range addresses { // An IPv4 address is stored in an AAAA record too, in its mapped form.
		records = append(records, &dns.AAAA{Hdr: dns.RR_Header{Ttl: uint32(negativeTTL / time.Second)}, AAAA: address.To16()})
	}
	return records, nil
}
