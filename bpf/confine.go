package bpf

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
)

// MaxRules is the most rules of one [Confinement].
const MaxRules = 32

var (
	confineIn  = tcHook{"confine-in", "confine-in-filter", "emsvc-confine", 0x454e, ebpf.AttachTCXIngress, netlink.HANDLE_MIN_INGRESS}
	confineOut = tcHook{"confine-out", "confine-out-filter", "emsvc-confine", 0x454e, ebpf.AttachTCXEgress, netlink.HANDLE_MIN_EGRESS}
)

// Scope is one VLAN on an interface, or with VLAN 0 the whole interface.
type Scope struct {
	Ifindex int
	VLAN    uint16
}

// Confinement makes a scope emergency-only. It passes only EmSvc frames, EAPOL to and from this node, and what its
// rules match.
type Confinement struct {
	Rules []Rule
	// FramesPerSecond limits each station in each direction, apart from EmSvc frames. Zero means no limit.
	FramesPerSecond uint32
}

// Direction is a set of directions through a port.
type Direction uint8

// The directions.
const (
	FromStation Direction = 1 << iota
	ToStation
	BothWays = FromStation | ToStation
)

// Rule matches frames by their Ethertype, and IP packets also by their remote end: the one that is not the station.
type Rule struct {
	Direction Direction
	Ethertype uint16
	Remote    netip.Prefix // the zero value is any address
	// Transport, if set, narrows it to one IP protocol.
	Transport *Transport
}

// Transport is an IP protocol and a range of ports, or of ICMP types.
type Transport struct {
	Protocol    uint8
	First, Last uint16
}

func (r Rule) value() ruleValue {
	v := ruleValue{Directions: uint8(r.Direction), LastPort: 0xffff}
	binary.BigEndian.PutUint16(v.Type[:], r.Ethertype)
	if address := r.Remote.Addr(); address.IsValid() {
		copy(v.Address[:], address.AsSlice())
		copy(v.Mask[:], net.CIDRMask(r.Remote.Bits(), address.BitLen()))
	}
	if t := r.Transport; t != nil {
		v.Protocol, v.ProtocolMask, v.FirstPort, v.LastPort = t.Protocol, 0xff, t.First, t.Last
	}
	return v
}

// Confine replaces the set of emergency-only scopes. It releases all other scopes, including those of an earlier
// process.
func (d *Datapath) Confine(wanted map[Scope]Confinement) (err error) {
	interfaces := map[int]bool{}
	for scope, c := range wanted {
		interfaces[scope.Ifindex] = true
		err = errors.Join(err, d.putConfinement(scope, c))
	}
	for ifindex := range interfaces {
		err = errors.Join(err, d.attachConfinement(ifindex))
	}
	var (
		key   scopeKey
		value confinementValue
		stale []scopeKey
	)
	entries := d.objects.Confinements.Iterate()
	for entries.Next(&key, &value) {
		if _, ok := wanted[Scope{int(key.Ifindex), key.VLAN}]; !ok {
			stale = append(stale, key)
		}
	}
	for _, key := range stale {
		if ifindex := int(key.Ifindex); !interfaces[ifindex] {
			delete(d.confining, ifindex)
			err = errors.Join(err, d.pins.free(ifindex))
		}
		err = errors.Join(err, d.objects.Confinements.Delete(key))
	}
	return errors.Join(err, entries.Err())
}

func (d *Datapath) putConfinement(scope Scope, c Confinement) error {
	if len(c.Rules) > MaxRules {
		return fmt.Errorf("%d rules, where at most %d fit", len(c.Rules), MaxRules)
	}
	value := confinementValue{Rate: rate(c.FramesPerSecond)}
	for i, rule := range c.Rules {
		value.Rules[i] = rule.value()
	}
	return d.objects.Confinements.Put(scopeKey{Ifindex: uint32(scope.Ifindex), VLAN: scope.VLAN}, &value)
}

// attachConfinement replaces an earlier process's programs once, and reattaches any program that has been removed.
func (d *Datapath) attachConfinement(ifindex int) error {
	if d.confining[ifindex] && d.pins.attached(ifindex, confineIn) && d.pins.attached(ifindex, confineOut) {
		return nil
	}
	err := errors.Join(d.attachTC(ifindex, confineIn, d.objects.EmsvcConfineIn), d.attachTC(ifindex, confineOut, d.objects.EmsvcConfineOut))
	d.confining[ifindex] = err == nil
	return explain(err)
}

func (p *pins) free(ifindex int) error {
	return errors.Join(p.detachTC(ifindex, confineIn), p.detachTC(ifindex, confineOut))
}
