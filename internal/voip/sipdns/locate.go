package sipdns

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/miekg/dns"

	"github.com/emsvc/emsvc/internal/voip/sipnet"
)

const (
	plainPort, tlsPort = 5060, 5061
	// maxRecords limits how many records of one type and name are followed.
	maxRecords = 8
)

var services = map[string]struct{ naptr, srv string }{
	sipnet.TLS: {"SIPS+D2T", "_sips._tcp."}, sipnet.TCP: {"SIP+D2T", "_sip._tcp."}, sipnet.UDP: {"SIP+D2U", "_sip._udp."},
}

// Locate returns the targets of a host, best first. If port is 0, NAPTR and SRV records choose it.
//
// Transports keep the order given, whatever NAPTR prefers. An emergency call must try TLS first (RFC 6881 ED-57), and
// is too long for UDP.
func (r *Resolver) Locate(ctx context.Context, host string, port uint16, transports []string) (targets []sipnet.Target, err error) {
	host = strings.Trim(host, "[]")
	add := func(transport string, addresses []netip.Addr, port uint16) {
		for _, address := range addresses {
			t := sipnet.Target{Transport: transport, Address: netip.AddrPortFrom(address, port)}
			if transport == sipnet.TLS {
				t.Name = host // Verify the URI's host, not the name in an SRV record, which could be forged (RFC 5922 §4).
			}
			if !slices.Contains(targets, t) {
				targets = append(targets, t)
			}
		}
	}
	if _, notNumeric := netip.ParseAddr(host); notNumeric != nil && port == 0 {
		for i, servers := range r.servicesOf(ctx, host, transports) {
			addresses := mapConcurrently(r, servers, func(s *dns.SRV) []netip.Addr {
				found, _ := r.addresses(ctx, s.Target) // The other servers may still resolve.
				return found
			})
			for j, server := range servers {
				add(transports[i], addresses[j], server.Port)
			}
		}
		if len(targets) > 0 {
			return targets, nil
		}
	}
	addresses, err := r.addresses(ctx, host)
	for _, transport := range transports {
		switch {
		case transport == sipnet.TLS:
			add(transport, addresses, cmp.Or(port, tlsPort))
		case port == tlsPort && slices.Contains(transports, sipnet.TLS):
			add(transport, addresses, plainPort)
		default:
			add(transport, addresses, cmp.Or(port, plainPort))
		}
	}
	return targets, err
}

// mapConcurrently calls f for all items at once, so that a slow DNS server is waited for only once.
// If f panics, that item's result is the zero value.
func mapConcurrently[From, To any](r *Resolver, items []From, f func(From) To) []To {
	results := make([]To, len(items))
	var all sync.WaitGroup
	for i, item := range items {
		all.Go(func() { r.confine(func() { results[i] = f(item) }) })
	}
	all.Wait()
	return results
}

// thirdOfDeadline returns a context with a third of the remaining time. The rest is kept for later lookups, because
// some servers never answer a query type that they do not know.
func thirdOfDeadline(ctx context.Context) (context.Context, context.CancelFunc) {
	deadline, ok := ctx.Deadline()
	if !ok {
		return context.WithCancel(ctx)
	}
	return context.WithTimeout(ctx, time.Until(deadline)/3)
}

// servicesOf returns the SRV records for each transport, in the order to try them.
func (r *Resolver) servicesOf(ctx context.Context, host string, transports []string) [][]*dns.SRV {
	first, cancel := thirdOfDeadline(ctx)
	defer cancel()
	records, _ := r.lookUp(first, host, dns.TypeNAPTR) // Without NAPTR records, the standard SRV names are tried.
	second, cancel := thirdOfDeadline(ctx)
	defer cancel()
	return mapConcurrently(r, transports, func(transport string) (servers []*dns.SRV) {
		for _, name := range srvNames(records, host, transport) {
			found, _ := r.lookUp(second, name, dns.TypeSRV)
			servers = append(servers, order(recordsOfType[*dns.SRV](found))...)
		}
		return servers[:min(len(servers), maxRecords)]
	})
}

func recordsOfType[T dns.RR](records []dns.RR) (some []T) {
	for _, record := range records {
		if wanted, ok := record.(T); ok {
			some = append(some, wanted)
		}
	}
	return some
}

func srvNames(records []dns.RR, host, transport string) (names []string) {
	pointers := slices.SortedFunc(slices.Values(recordsOfType[*dns.NAPTR](records)), func(a, b *dns.NAPTR) int {
		return cmp.Or(cmp.Compare(a.Order, b.Order), cmp.Compare(a.Preference, b.Preference))
	})
	for _, p := range pointers {
		if strings.EqualFold(p.Flags, "s") && strings.EqualFold(p.Service, services[transport].naptr) && len(names) < maxRecords {
			names = append(names, p.Replacement)
		}
	}
	if names == nil {
		return []string{services[transport].srv + host}
	}
	return names
}

// order sorts by priority, and within one priority at random by weight (RFC 2782).
func order(servers []*dns.SRV) []*dns.SRV {
	servers = slices.DeleteFunc(servers, func(s *dns.SRV) bool { return s.Target == "." })
	draw := map[*dns.SRV]float64{}
	for _, s := range servers {
		draw[s] = rand.ExpFloat64() / (float64(s.Weight) + 0.01) // Picking the smallest of these values is a weighted choice.
	}
	slices.SortFunc(servers, func(a, b *dns.SRV) int {
		return cmp.Or(cmp.Compare(a.Priority, b.Priority), cmp.Compare(draw[a], draw[b]))
	})
	return servers
}

// addresses returns a host's addresses. They alternate between IPv4 and IPv6, so that a broken family costs one attempt
// (RFC 8305 §4).
func (r *Resolver) addresses(ctx context.Context, host string) (all []netip.Addr, err error) {
	if address, err := netip.ParseAddr(host); err == nil {
		return []netip.Addr{address.Unmap()}, nil
	}
	type answer struct {
		records []dns.RR
		err     error
	}
	families := mapConcurrently(r, []uint16{dns.TypeA, dns.TypeAAAA}, func(kind uint16) (a answer) {
		a.records, a.err = r.lookUp(ctx, host, kind)
		return a
	})
	for i := range maxRecords {
		for _, family := range families {
			if i < len(family.records) {
				if address, err := netip.ParseAddr(dns.Field(family.records[i], 1)); err == nil {
					all = append(all, address.Unmap())
				}
			}
		}
	}
	if all == nil {
		return nil, errors.Join(fmt.Errorf("%s has no address", host), cmp.Or(families[0].err, families[1].err))
	}
	return all, nil
}
