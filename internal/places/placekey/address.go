package placekey

import (
	"errors"
	"fmt"
	"math/bits"
	"net"
	"net/netip"
	"regexp"
	"strconv"
	"strings"

	"github.com/emsvc/emsvc/chain"
)

// minBSSIDBits keeps a wildcard within one vendor's addresses.
const minBSSIDBits = 24

var scientific = regexp.MustCompile(`^\d([.,]\d+)?[eE]\+\d+$`)

func isSeparator(r rune) bool { return strings.ContainsRune(":-. _\u00a0\u2010\u2011\u2013", r) }

// ParseMAC reads a MAC as any vendor prints it.
func ParseMAC(text string) (mac chain.MAC, err error) {
	groups := strings.FieldsFunc(strings.TrimPrefix(strings.ToLower(text), "0x"), isSeparator)
	if len(groups) == len(mac) {
		for i, group := range groups {
			if len(group) == 1 { // BSD and Solaris leave out leading zeros.
				groups[i] = "0" + group
			}
		}
	}
	if digits := strings.Join(groups, ""); len(digits) == 2*len(mac) {
		if n, err := strconv.ParseUint(digits, 16, macBits); err == nil {
			return chain.MAC{byte(n >> 40), byte(n >> 32), byte(n >> 24), byte(n >> 16), byte(n >> 8), byte(n)}, nil
		}
	}
	return mac, notMACError(text)
}

// notMACError is the error for text that is not a MAC. It builds its message only on demand, since every port name is
// first tried as a MAC.
type notMACError string

func (n notMACError) Error() string {
	text := string(n)
	if _, err := strconv.ParseUint(text, 10, 64); scientific.MatchString(text) || err == nil && len(text) > 5 && len(text) < 12 {
		return fmt.Sprintf("%.40q is not a MAC address; a spreadsheet may have taken it for a number: write it with colons", text)
	}
	return fmt.Sprintf("%.40q is not a MAC address such as 02:00:00:00:00:01", text)
}

// parseBSSID reads a BSSID that may end in a wildcard: "*" for all remaining digits, "x" or "?" for one digit each, or
// a prefix length in bits.
func parseBSSID(text string) (Key, error) {
	address, length, hasLength := strings.Cut(text, "/")
	if !strings.ContainsAny(strings.TrimPrefix(address, "0x"), "*?xX") {
		mac, err := ParseMAC(address)
		if err != nil || !hasLength {
			return BSSID(mac, macBits), err
		}
		n, err := strconv.Atoi(length)
		if err != nil || n < minBSSIDBits || n > macBits {
			return Key{}, fmt.Errorf("%.40q: the length must be from %d to %d bits", text, minBSSIDBits, macBits)
		}
		return BSSID(mac, n), nil
	}
	const size = macBits / 4
	pattern := strings.Join(strings.FieldsFunc(text, isSeparator), "")
	digits := strings.TrimRight(pattern, "*?xX")
	mac, err := ParseMAC(digits + strings.Repeat("0", max(size-len(digits), 0)))
	switch {
	case err != nil || len(pattern) > size || len(pattern) < size && !strings.HasSuffix(pattern, "*"):
		return Key{}, fmt.Errorf("%.40q is not a BSSID; a wildcard stands only for the last digits, as in 02:00:00:00:00:1*", text)
	case 4*len(digits) < minBSSIDBits:
		return Key{}, fmt.Errorf("%.40q matches too much: give at least %d digits", text, minBSSIDBits/4)
	}
	return BSSID(mac, 4*len(digits)), nil
}

// These are the default lengths of a subnet. A longer one is used if the address has more bits set.
const (
	UsualLength4 = 24
	usualLength6 = 64
)

// ParseSubnet reads a subnet with a prefix length or a mask. With neither, it guesses the length, and uses length4 for IPv4.
func ParseSubnet(text string, length4 int) (subnet netip.Prefix, guessed bool, err error) {
	words := strings.Fields(strings.Replace(text, "/", " ", 1))
	var address netip.Addr
	if len(words) == 1 || len(words) == 2 {
		address, _ = netip.ParseAddr(words[0])
	}
	address = address.Unmap().WithZone("")
	if !address.IsValid() {
		return subnet, false, fmt.Errorf("%.60q is not a subnet such as 10.0.30.0/24", text)
	}
	if len(words) == 1 {
		length := usualLength6
		if address.Is4() {
			length = length4
		}
		return netip.PrefixFrom(address, max(length, shortestLength(address))), true, nil
	}
	length, err := strconv.Atoi(words[1])
	if mask, notMask := netip.ParseAddr(words[1]); notMask == nil {
		if ones, size := net.IPMask(mask.AsSlice()).Size(); size == address.BitLen() {
			length, err = ones, nil
		}
	}
	if err != nil || length < 0 || length > address.BitLen() {
		return subnet, false, fmt.Errorf("%.60q is neither a length from 0 to %d nor a mask", words[1], address.BitLen())
	}
	return netip.PrefixFrom(address, length).Masked(), false, nil
}

// shortestLength is the length of the largest subnet that starts at an address.
func shortestLength(address netip.Addr) (length int) {
	for i, b := range address.AsSlice() {
		if b != 0 {
			length = 8*(i+1) - bits.TrailingZeros8(b)
		}
	}
	return length
}

func last(subnet netip.Prefix) netip.Addr {
	b := subnet.Addr().AsSlice()
	for i := range b {
		b[i] |= 0xFF >> min(max(subnet.Bits()-8*i, 0), 8)
	}
	address, _ := netip.AddrFromSlice(b)
	return address
}

// Range returns the subnets that make up a range of addresses.
func Range(low, high netip.Addr) (subnets []netip.Prefix, err error) {
	low, high = low.WithZone(""), high.WithZone("")
	if !low.IsValid() || low.BitLen() != high.BitLen() || high.Less(low) {
		return nil, errors.New("a range must go from a lower to a higher address of one family")
	}
	// A range of all hosts of a subnet, such as .1 to .254, gives that subnet and not fourteen small ones.
	for length := 8; low.Is4() && length <= 29; length++ {
		if whole := netip.PrefixFrom(low, length).Masked(); whole.Addr().Next() == low && last(whole).Prev() == high {
			return []netip.Prefix{whole}, nil
		}
	}
	for low.IsValid() && !high.Less(low) {
		subnet := netip.PrefixFrom(low, shortestLength(low))
		for high.Less(last(subnet)) {
			subnet = netip.PrefixFrom(low, subnet.Bits()+1)
		}
		subnets = append(subnets, subnet)
		low = last(subnet).Next()
	}
	return subnets, nil
}
