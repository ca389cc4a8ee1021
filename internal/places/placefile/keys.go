package placefile

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/emsvc/emsvc/internal/places/placekey"
)

// keys returns the keys of the current row: none, one, or several for a list or a range.
func (p *parser) keys() (keys []placekey.Key, err error) {
	v := &p.values
	if err := p.expandTeamsObject(); err != nil {
		return nil, err
	}
	given := unknown
	for _, f := range []field{node, bssid, chassis, subnet, terminal, wholeKey, rangeLow} {
		if v[f] != "" && given != unknown {
			return nil, fieldErrorf(f, "is ambiguous beside %q: the row could be the location of either. Give each a row, or leave one out with --column %q",
				p.from[given], p.from[f]+"=ignore")
		} else if v[f] != "" {
			given = f
		}
	}
	switch {
	case v[port] != "" && given != node && given != chassis:
		return nil, fieldErrorf(port, "needs a node or a chassis beside it")
	case given == unknown && v[rangeHigh] != "":
		return nil, fieldErrorf(rangeLow, "is empty")
	case given == unknown:
		return nil, nil
	case given == rangeLow:
		keys, err = rangeKeys(v[rangeLow], cmp.Or(v[rangeHigh], v[rangeLow]))
	case given.isList():
		keys, err = p.listKeys(given)
	case given == wholeKey:
		keys = make([]placekey.Key, 1)
		keys[0], err = placekey.Parse(v[wholeKey])
	default:
		for _, name := range portsIn(v[port]) {
			key, keyErr := placekey.Parts{Node: v[node], Chassis: v[chassis], Port: name}.Key()
			keys = append(keys, key)
			err = cmp.Or(err, keyErr)
		}
	}
	return keys, keyError(given, err)
}

var portRange = regexp.MustCompile(`^(.*/)(\d{1,3}) ?- ?(\d{1,3})$`)

// portsIn expands lists and ranges of switch ports, as in "Gi1/0/1-24, Gi1/0/30". A name without a slash is left as it
// is, since it may contain a comma or a hyphen.
func portsIn(cell string) (ports []string) {
	if !strings.Contains(cell, "/") || !strings.ContainsAny(cell, ",-") {
		return []string{cell}
	}
	for item := range strings.SplitSeq(cell, ",") {
		item = strings.TrimSpace(item)
		m := portRange.FindStringSubmatch(item)
		if !strings.Contains(item, "/") {
			return []string{cell}
		} else if m == nil {
			ports = append(ports, item)
			continue
		}
		first, _ := strconv.Atoi(m[2])
		last, _ := strconv.Atoi(m[3])
		for number := min(first, last); number <= max(first, last); number++ {
			ports = append(ports, m[1]+strconv.Itoa(number))
		}
	}
	return ports
}

func keyError(f field, err error) error {
	if mistake, ok := errors.AsType[*placekey.Error](err); ok && mistake.Part == "port" {
		return fieldErrorf(port, "%s", mistake.Problem)
	} else if ok {
		return fieldErrorf(f, "%s", mistake.Problem)
	} else if err != nil {
		return fieldErrorf(f, "%v", err)
	}
	return nil
}

func (p *parser) listKeys(f field) (keys []placekey.Key, err error) {
	for _, item := range splitList(p.values[f]) {
		var parts placekey.Parts
		switch f {
		case subnet:
			more, err := p.subnetKeys(item)
			if err != nil {
				return nil, err
			}
			keys = append(keys, more...)
			continue
		case terminal:
			parts.Terminal = strings.TrimPrefix(item, "SEP") // Cisco names a phone SEP and its MAC.
		default:
			parts.BSSID, err = masked(item, p.values[masking])
			if err != nil {
				return nil, err
			}
		}
		key, err := parts.Key()
		if err != nil {
			return nil, err
		}
		keys = append(keys, key)
	}
	if keys == nil {
		return nil, fmt.Errorf("%.40q is not an address", p.values[f])
	}
	return keys, nil
}

func masked(bssid, masking string) (string, error) {
	masking = strings.ToLower(masking)
	switch {
	case slices.Contains([]string{"", "false", "no", "n", "0", "off"}, masking):
	case !slices.Contains([]string{"true", "yes", "y", "1", "on"}, masking):
		return "", fmt.Errorf("its masking is %.20q, and neither true nor false", masking)
	case !strings.ContainsAny(bssid, "*/"):
		return bssid + "/44", nil
	}
	return bssid, nil
}

func (p *parser) subnetKeys(text string) ([]placekey.Key, error) {
	if low, high, ok := strings.Cut(text, "-"); ok {
		return rangeKeys(strings.TrimSpace(low), strings.TrimSpace(high))
	}
	if length := p.values[mask]; length != "" && !strings.Contains(text, "/") {
		text += "/" + strings.TrimPrefix(length, "/")
	}
	prefix, guessed, err := placekey.ParseSubnet(text, cmp.Or(p.SubnetLength, placekey.UsualLength4))
	if guessed && p.SubnetLength == 0 {
		p.note("a subnet has no length, so the usual one was assumed (see --subnet-length)", prefix.String())
	}
	return []placekey.Key{placekey.Subnet(prefix)}, err
}

func rangeKeys(low, high string) (keys []placekey.Key, _ error) {
	first, firstErr := netip.ParseAddr(low)
	last, lastErr := netip.ParseAddr(high)
	if firstErr != nil || lastErr != nil {
		return nil, fmt.Errorf("%.50q to %.50q is not a range of IP addresses", low, high)
	}
	subnets, err := placekey.Range(first.Unmap(), last.Unmap())
	for _, subnet := range subnets {
		keys = append(keys, placekey.Subnet(subnet))
	}
	return keys, err
}

// expandTeamsObject moves the identifier in the flat Teams sheet to the key field that its type column names.
func (p *parser) expandTeamsObject() error {
	v := &p.values
	if v[objectID] == "" && v[objectType] == "" {
		return nil
	} else if v[objectID] == "" {
		return fieldErrorf(objectID, "is empty")
	}
	var f field
	switch id := v[objectID]; fold(v[objectType]) {
	case "subnet":
		f, v[subnet] = subnet, id
	case "wirelessaccesspoint", "accesspoint", "wap", "bssid":
		f, v[bssid] = bssid, id
	case "switch":
		f, v[chassis] = chassis, id
	case "port":
		v[chassis], v[port], _ = strings.Cut(id, ";")
		if v[port] == "" || v[chassis] == "" {
			return fieldErrorf(objectID, "%.60q is not a chassis and a port, such as 02-00-00-00-00-01;Gi1/0/1", id)
		}
		f = chassis
	default:
		return fieldErrorf(objectType, "%.40q is not Subnet, WirelessAccessPoint, Switch or Port", v[objectType])
	}
	p.from[f] = p.from[objectID]
	return nil
}
