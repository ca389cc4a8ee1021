package bpf

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/cilium/ebpf"

	"github.com/emsvc/emsvc/chain"
)

// OfferSize is the length of the offer with which the kernel answers a solicitation.
const OfferSize = 48

// HopKey is a hop key and its number.
type HopKey struct {
	Number uint8
	Key    chain.Key
}

// Exit is an interface that frames leave by.
type Exit struct {
	Ifindex  int
	Address  chain.MAC // the source of sent frames, and a destination that is accepted
	TakesXDP bool      // the interface supports XDP redirects
}

func (e Exit) value() exitValue {
	return exitValue{Ifindex: uint32(e.Ifindex), Address: e.Address, TakesXDP: e.TakesXDP}
}

// Uplink is where up frames are sent. The zero value means that there is no uplink.
type Uplink struct {
	Exit    Exit
	NextHop chain.MAC
	VLAN    uint16
}

func (u Uplink) value() nextHopValue {
	return nextHopValue{Exit: u.Exit.value(), Address: u.NextHop, VLAN: u.VLAN}
}

// Node is what the datapath knows of the node as a whole.
type Node struct {
	Address  chain.MAC
	Enrolled bool
	Key      HopKey
	Previous *HopKey // still accepted on down frames
	Uplink   Uplink
	Detour   Uplink          // for the up frames that avoid Mark
	Mark     chain.Mark      // of the uplink's PONA, or zero without a detour
	Offer    [OfferSize]byte // the kernel fills in the port; zeros for no answer
	Priority uint8           // from 0 to 7: 802.1p, and the Wi-Fi user priority
	Limits   Limits
}

// SetNode replaces the node's settings. Each frame sees either all of the old settings or all of the new.
func (d *Datapath) SetNode(n Node) error {
	value := nodeValue{
		Uplink: n.Uplink.value(), Detour: n.Detour.value(), Mark: n.Mark,
		Address: n.Address, Enrolled: n.Enrolled, Offer: n.Offer, Priority: n.Priority & 7, Limits: n.Limits.value(),
	}
	for i, key := range []*HopKey{&n.Key, n.Previous} {
		if key != nil {
			value.Keys[i] = hopKeyValue{Hash: startHash(key.Key, nil), Number: key.Number, Valid: true}
		}
	}
	var settings settingsValue
	if err := d.objects.Settings.Lookup(uint32(0), &settings); err != nil {
		return err
	}
	settings.Half[(settings.Generation+1)&1] = value
	if err := d.objects.Settings.Put(uint32(0), &settings); err != nil {
		return err
	}
	settings.Generation++
	return d.objects.Settings.Put(uint32(0), &settings)
}

// Detour returns the detour in force, which an earlier process may have set, and its mark.
func (d *Datapath) Detour() (Uplink, chain.Mark, error) {
	var settings settingsValue
	err := d.objects.Settings.Lookup(uint32(0), &settings)
	live := settings.Half[settings.Generation&1]
	to := live.Detour
	return Uplink{Exit{int(to.Exit.Ifindex), to.Exit.Address, to.Exit.TakesXDP}, to.Address, to.VLAN}, live.Mark, err
}

// endLeases invalidates each CPU's cached copies of ports and neighbours. It must follow every change to either.
func (d *Datapath) endLeases() error {
	var settings settingsValue
	if err := d.objects.Settings.Lookup(uint32(0), &settings); err != nil {
		return err
	}
	settings.Generation += 2 // Adding two keeps the same half in use.
	return d.objects.Settings.Put(uint32(0), &settings)
}

// Port is an interface that frames arrive on and leave by.
type Port struct {
	Exit
	// Hardware is the interface's own address. Frames addressed to it are accepted too.
	Hardware chain.MAC
	// Hop is pushed on up frames. The kernel fills in its source, edge flag, VLAN and tag.
	Hop chain.Hop
	// Upstream says that a node nearer the PONA is reachable through this port.
	Upstream bool
	// StripsTags says that the driver may hide a VLAN tag from XDP.
	StripsTags bool
}

// SetPort adds or replaces a port, whose hops are tagged under key. A port with number 0 receives frames, but no down
// frame is sent through it.
func (d *Datapath) SetPort(p Port, key chain.Key) error {
	var old portValue
	err := d.objects.Ports.Lookup(uint32(p.Ifindex), &old)
	if err != nil && !errors.Is(err, ebpf.ErrKeyNotExist) {
		return err
	}
	value := portValue{
		Hop: p.Hop.Bytes(), Address: p.Address, Hardware: p.Hardware,
		Upstream: p.Upstream, StripsTags: p.StripsTags, SeenTagged: old.SeenTagged, Buckets: old.Buckets,
	}
	value.Hash = startHash(key, value.Hop[:fixedBytes])
	if p.Hop.Port != chain.DaemonPort {
		if err := d.objects.Exits.Put(uint32(p.Hop.Port), p.value()); err != nil {
			return fmt.Errorf("adding a port (at most %d): %w", d.objects.Exits.MaxEntries(), err)
		}
	}
	if err := d.objects.Ports.Put(uint32(p.Ifindex), &value); err != nil {
		return fmt.Errorf("adding a port (at most %d): %w", d.objects.Ports.MaxEntries(), err)
	}
	if old.number() != p.Hop.Port {
		return errors.Join(d.removeExit(old.number(), p.Ifindex), d.endLeases())
	}
	return d.endLeases()
}

func (v portValue) number() uint16 { return binary.BigEndian.Uint16(v.Hop[6:]) }

// RemovePort detaches from an interface, and forgets its port and the neighbours on it.
func (d *Datapath) RemovePort(ifindex int) error {
	trusted, err := d.Trusted()
	for neighbour := range trusted {
		if neighbour.Ifindex == ifindex {
			err = errors.Join(err, d.Distrust(neighbour))
		}
	}
	if err := errors.Join(err, d.DetachPort(ifindex)); err != nil {
		return err
	}
	return d.DeletePort(ifindex)
}

// DetachPort undoes [Datapath.Attach]. It may wait for the kernel's RTNL lock. It uses no map, so it may run while
// another goroutine changes the node, the ports or the neighbours.
func (d *Datapath) DetachPort(ifindex int) error { return d.pins.detach(ifindex) }

// DeletePort undoes [Datapath.SetPort]. It only writes maps, and leaves the neighbours on the port trusted.
// Call it after [Datapath.DetachPort], because a later process finds what is attached through [Datapath.Ports].
func (d *Datapath) DeletePort(ifindex int) error {
	var old portValue
	if err := d.objects.Ports.Lookup(uint32(ifindex), &old); err != nil {
		return ignoreMissing(err)
	}
	return errors.Join(d.removeExit(old.number(), ifindex), d.objects.Ports.Delete(uint32(ifindex)), d.endLeases())
}

// removeExit deletes the exit for a port number, unless the number has moved to another interface.
func (d *Datapath) removeExit(number uint16, ifindex int) error {
	var exit exitValue
	if err := d.objects.Exits.Lookup(uint32(number), &exit); err != nil || int(exit.Ifindex) != ifindex {
		return ignoreMissing(err)
	}
	return d.objects.Exits.Delete(uint32(number))
}

// Ports returns the ports, those of an earlier process included. TakesXDP is not filled in.
func (d *Datapath) Ports() ([]Port, error) { return listPorts(d.objects.Ports) }

func listPorts(m *ebpf.Map) (ports []Port, err error) {
	var (
		ifindex uint32
		value   portValue
	)
	entries := m.Iterate()
	for entries.Next(&ifindex, &value) {
		ports = append(ports, Port{
			Exit: Exit{Ifindex: int(ifindex), Address: value.Address}, Hardware: value.Hardware,
			Hop: chain.Chain(value.Hop[:]).Hop(0), Upstream: value.Upstream, StripsTags: value.StripsTags,
		})
	}
	return ports, entries.Err()
}

// Neighbour is another node's port, as seen from one of ours.
type Neighbour struct {
	Ifindex int
	VLAN    uint16
	Address chain.MAC
}

func (n Neighbour) key() neighbourKey {
	return neighbourKey{Ifindex: uint32(n.Ifindex), Address: n.Address, VLAN: n.VLAN}
}

// Trust records that n, which is a port of node, has authenticated as part of the site. Its frames are no longer marked
// as edge frames.
func (d *Datapath) Trust(n Neighbour, node chain.MAC) error {
	return errors.Join(d.objects.Neighbours.Put(n.key(), trustValue{Node: node}), d.endLeases())
}

// Distrust undoes [Datapath.Trust].
func (d *Datapath) Distrust(n Neighbour) error {
	return errors.Join(ignoreMissing(d.objects.Neighbours.Delete(n.key())), d.endLeases())
}

// Trusted returns the trusted neighbours and their nodes, those of an earlier process included.
func (d *Datapath) Trusted() (map[Neighbour]chain.MAC, error) {
	var (
		key   neighbourKey
		value trustValue
	)
	trusted := map[Neighbour]chain.MAC{}
	entries := d.objects.Neighbours.Iterate()
	for entries.Next(&key, &value) {
		trusted[Neighbour{Ifindex: int(key.Ifindex), VLAN: key.VLAN, Address: key.Address}] = value.Node
	}
	return trusted, entries.Err()
}

func ignoreMissing(err error) error {
	if errors.Is(err, ebpf.ErrKeyNotExist) {
		return nil
	}
	return err
}
