package sipdns

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/miekg/dns"
)

// maxDelegations limits the lookups of one search, so that a loop of delegations ends.
const maxDelegations = 8

// URIs returns where a domain offers a service such as "LoST", best first, by U-NAPTR (RFC 4848).
func (r *Resolver) URIs(ctx context.Context, domain, service string) ([]string, error) {
	lookupsLeft := maxDelegations
	uris, err := r.follow(ctx, domain, service, &lookupsLeft)
	if len(uris) == 0 {
		return nil, cmp.Or(err, fmt.Errorf("%s has no NAPTR record for %s", domain, service))
	}
	return uris[:min(len(uris), maxRecords)], nil
}

func (r *Resolver) follow(ctx context.Context, domain, service string, lookupsLeft *int) (uris []string, err error) {
	*lookupsLeft--
	if *lookupsLeft < 0 {
		return nil, fmt.Errorf("the NAPTR records of %s delegate more than %d times", domain, maxDelegations)
	}
	records, err := r.lookUp(ctx, domain, dns.TypeNAPTR)
	pointers := recordsOfType[*dns.NAPTR](records)
	slices.SortStableFunc(pointers, func(a, b *dns.NAPTR) int {
		return cmp.Or(cmp.Compare(a.Order, b.Order), cmp.Compare(a.Preference, b.Preference))
	})
	for _, p := range pointers {
		offered, _, _ := strings.Cut(p.Service, ":")
		switch {
		case !strings.EqualFold(offered, service):
		case p.Flags == "":
			more, problem := r.follow(ctx, p.Replacement, service, lookupsLeft)
			uris, err = append(uris, more...), cmp.Or(err, problem)
		case strings.EqualFold(p.Flags, "u") && p.Regexp != "":
			// The expression can only replace the whole name: !.*!URI!
			if parts := strings.Split(p.Regexp, p.Regexp[:1]); len(parts) == 4 {
				uris = append(uris, parts[2])
			}
		}
	}
	return uris, err
}

// Addresses returns a host's addresses, in the order to try them.
func (r *Resolver) Addresses(ctx context.Context, host string) ([]netip.Addr, error) {
	return r.addresses(ctx, host)
}
