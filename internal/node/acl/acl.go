// Package acl parses an access control list: the traffic, besides emergency calls, that may cross an emergency-only port.
package acl

import (
	"errors"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/emsvc/emsvc/bpf"
)

// ICMPv6 types (RFC 4861 §4).
const (
	routerSolicitation = 133 + iota
	routerAdvertisement
	neighbourSolicitation
	neighbourAdvertisement
)

// named has the rules of the protocols that a list can give by name. They allow a station only the client's side,
// and only link-local destinations, because a router would forward anything else.
var named = map[string][]bpf.Rule{
	"arp": {{Direction: bpf.BothWays, Ethertype: unix.ETH_P_ARP}},
	"dhcp": {
		fixed(bpf.FromStation, "255.255.255.255/32", unix.IPPROTO_UDP, 67, 67),
		fixed(bpf.ToStation, "0.0.0.0/0", unix.IPPROTO_UDP, 67, 67),
	},
	"dhcpv6": {
		fixed(bpf.FromStation, "ff02::1:2/128", unix.IPPROTO_UDP, 547, 547),
		fixed(bpf.ToStation, "fe80::/10", unix.IPPROTO_UDP, 547, 547),
	},
	"nd": {
		fixed(bpf.FromStation, "ff02::2/128", unix.IPPROTO_ICMPV6, routerSolicitation, routerSolicitation),
		fixed(bpf.FromStation, "ff02::/16", unix.IPPROTO_ICMPV6, neighbourSolicitation, neighbourAdvertisement),
		fixed(bpf.FromStation, "fe80::/10", unix.IPPROTO_ICMPV6, neighbourSolicitation, neighbourAdvertisement),
		fixed(bpf.FromStation, "ff02::16/128", unix.IPPROTO_HOPOPTS, 0, math.MaxUint16), // MLD reports
		fixed(bpf.ToStation, "::/0", unix.IPPROTO_ICMPV6, routerAdvertisement, neighbourAdvertisement),
	},
}

var errSyntax = errors.New(`write arp, dhcp, dhcpv6, nd, an address or prefix, "udp 192.0.2.1 5060", "tcp 2001:db8::/64 5060-5061" or "ethertype 0x88cc"`)

// Rules turns a list into the datapath's rules.
func Rules(list []string) (rules []bpf.Rule, err error) {
	for _, entry := range list {
		more, err := parse(strings.Fields(entry))
		if err != nil {
			return nil, fmt.Errorf("%.80q: %w", entry, err)
		}
		rules = append(rules, more...)
		// A host on the link may solicit from its global address, and must be answered there.
		r := more[0]
		isIPv6Service := len(more) == 1 && r.Ethertype == unix.ETH_P_IPV6 && r.Transport != nil
		if isIPv6Service && slices.Contains(list, "nd") {
			rules = append(rules, ip(bpf.FromStation, r.Remote, &bpf.Transport{Protocol: unix.IPPROTO_ICMPV6, First: neighbourSolicitation, Last: neighbourAdvertisement}))
		}
	}
	if len(rules) > bpf.MaxRules {
		return nil, fmt.Errorf("comes to %d rules, and at most %d fit: use prefixes and ranges of ports", len(rules), bpf.MaxRules)
	}
	return rules, nil
}

func parse(words []string) ([]bpf.Rule, error) {
	switch {
	case len(words) == 1 && named[words[0]] != nil:
		return named[words[0]], nil
	case len(words) == 1:
		remote, err := parsePrefix(words[0])
		return []bpf.Rule{ip(bpf.BothWays, remote, nil)}, err
	case len(words) == 2 && words[0] == "ethertype":
		return parseEthertype(words[1])
	case len(words) == 3 && (words[0] == "udp" || words[0] == "tcp"):
		remote, err := parsePrefix(words[1])
		if err != nil {
			return nil, err
		}
		transport := bpf.Transport{Protocol: unix.IPPROTO_UDP}
		if words[0] == "tcp" {
			transport.Protocol = unix.IPPROTO_TCP
		}
		transport.First, transport.Last, err = parsePorts(words[2])
		return []bpf.Rule{ip(bpf.BothWays, remote, &transport)}, err
	}
	return nil, errSyntax
}

func parseEthertype(word string) ([]bpf.Rule, error) {
	switch ethertype, err := strconv.ParseUint(word, 0, 16); {
	case err != nil || ethertype < unix.ETH_P_802_3_MIN:
		return nil, errors.New("an Ethertype is from 0x0600 to 0xffff")
	case slices.Contains([]uint64{unix.ETH_P_IP, unix.ETH_P_IPV6, unix.ETH_P_8021Q, unix.ETH_P_8021AD}, ethertype):
		return nil, errors.New("that would let everything through: allow only the protocols and addresses that are needed")
	default:
		return []bpf.Rule{{Direction: bpf.BothWays, Ethertype: uint16(ethertype)}}, nil
	}
}

func parsePrefix(word string) (netip.Prefix, error) {
	prefix, err := netip.ParsePrefix(word)
	if address, addressErr := netip.ParseAddr(word); addressErr == nil {
		prefix, err = address.Unmap().Prefix(address.Unmap().BitLen())
	}
	if err != nil {
		return prefix, errSyntax
	}
	return prefix, nil
}

func parsePorts(word string) (first, last uint16, _ error) {
	from, to, isRange := strings.Cut(word, "-")
	if !isRange {
		to = from
	}
	low, lowErr := strconv.ParseUint(from, 10, 16)
	high, highErr := strconv.ParseUint(to, 10, 16)
	if lowErr != nil || highErr != nil || low == 0 || low > high {
		return 0, 0, errors.New("ports are from 1 to 65535, as in 5060 or 10000-20000")
	}
	return uint16(low), uint16(high), nil
}

func fixed(direction bpf.Direction, remote string, protocol uint8, first, last uint16) bpf.Rule {
	return ip(direction, netip.MustParsePrefix(remote), &bpf.Transport{Protocol: protocol, First: first, Last: last})
}

func ip(direction bpf.Direction, remote netip.Prefix, transport *bpf.Transport) bpf.Rule {
	rule := bpf.Rule{Direction: direction, Ethertype: unix.ETH_P_IPV6, Remote: remote, Transport: transport}
	if remote.Addr().Is4() {
		rule.Ethertype = unix.ETH_P_IP
	}
	return rule
}
