// Package placekey defines the keys of the location database: a node's port, a BSSID, a switch port, a subnet, a
// terminal or a name. It normalises them, so that all spellings of one MAC or port name give the same key.
package placekey

import (
	"encoding/hex"
	"net/netip"
	"strconv"
	"strings"

	"github.com/emsvc/emsvc/chain"
)

// Kind is the first byte of an ID. Named places sort first, so an export defines them before they are used.
type Kind byte

// The values of the kinds are stored on disk, and must not change.
const (
	KindPlace    Kind = 'a'
	KindBSSID    Kind = 'b' // The number of significant bits and the MAC follow.
	KindChassis  Kind = 'c' // The chassis, a zero byte and the port follow.
	KindNode     Kind = 'n' // The MAC and the port follow.
	KindSubnet4  Kind = 'r' // The prefix length and the address follow.
	KindSubnet6  Kind = 's'
	KindTerminal Kind = 't'
)

// macBits is the length of a BSSID without a wildcard.
const macBits = 48

// Key identifies an entry of the location database.
type Key struct {
	// ID is the same for every spelling.
	ID string
	// Spelling is like ID, but as the operator wrote it. It is empty if they are equal.
	Spelling string
}

func withSpelling(id, spelling string) Key {
	if id == spelling {
		return Key{ID: id}
	}
	return Key{id, spelling}
}

// Node returns the key for a port of a relay or a PONA. An empty port means the whole node.
func Node(node chain.MAC, port string) Key {
	return Key{ID: string(KindNode) + string(node[:]) + port}
}

// Terminal returns the key for a device that never moves.
func Terminal(mac chain.MAC) Key { return Key{ID: string(KindTerminal) + string(mac[:])} }

// BSSID returns the key for all radios whose BSSID starts with the first bits of mac.
func BSSID(mac chain.MAC, bits int) Key {
	for i := range mac {
		mac[i] &^= 0xFF >> min(max(bits-8*i, 0), 8)
	}
	return Key{ID: string(append([]byte{byte(KindBSSID), byte(bits)}, mac[:]...))}
}

// Subnet returns the key for an IP prefix.
func Subnet(p netip.Prefix) Key {
	kind := KindSubnet6
	if p.Addr().Is4() {
		kind = KindSubnet4
	}
	return Key{ID: string(append([]byte{byte(kind), byte(p.Bits())}, p.Masked().Addr().AsSlice()...))}
}

// Switch returns the key for a port of an ordinary switch, as LLDP names it. An empty port means the whole switch.
func Switch(chassis, port string) Key {
	chassis, port = strings.TrimSpace(chassis), strings.TrimSpace(port)
	if mac, err := ParseMAC(chassis); err == nil {
		chassis = mac.String()
	}
	return withSpelling(string(KindChassis)+strings.ToLower(chassis)+"\x00"+canonicalPort(port), string(KindChassis)+chassis+"\x00"+port)
}

// Place returns the key for a named place, such as a building, which other entries can refer to.
func Place(name string) Key {
	name = strings.Join(strings.Fields(name), " ")
	return withSpelling(string(KindPlace)+strings.ToLower(name), string(KindPlace)+name)
}

// Kind returns the key's kind, or zero for the zero Key.
func (k Key) Kind() Kind {
	if k.ID == "" {
		return 0
	}
	return Kind(k.ID[0])
}

// Parts returns what [Parts.Key] would make k from.
func (k Key) Parts() (p Parts) {
	text := k.ID
	if k.Spelling != "" {
		text = k.Spelling
	}
	const macSize = len(chain.MAC{})
	switch body := text[min(1, len(text)):]; {
	case k.Kind() == KindPlace:
		p.Place = body
	case k.Kind() == KindChassis:
		p.Chassis, p.Port, _ = strings.Cut(body, "\x00")
	case k.Kind() == KindNode && len(body) >= macSize:
		p.Node, p.Port = chain.MAC([]byte(body)).String(), body[macSize:]
	case k.Kind() == KindTerminal && len(body) == macSize:
		p.Terminal = chain.MAC([]byte(body)).String()
	case k.Kind() == KindBSSID && len(body) == 1+macSize:
		p.BSSID = wildcard(chain.MAC([]byte(body[1:])), int(body[0]))
	case (k.Kind() == KindSubnet4 || k.Kind() == KindSubnet6) && body != "":
		address, _ := netip.AddrFromSlice([]byte(body[1:]))
		p.Subnet = netip.PrefixFrom(address, int(body[0])).String()
	}
	return p
}

func wildcard(mac chain.MAC, bits int) string {
	switch digits := bits / 4; {
	case bits >= macBits:
		return mac.String()
	case bits%4 != 0:
		return mac.String() + "/" + strconv.Itoa(bits)
	default:
		return mac.String()[:digits+digits/2] + "*"
	}
}

// String is the key as [Parse] takes it, such as "chassis sw1 port Gi1/0/1".
func (k Key) String() string {
	p := k.Parts()
	for _, part := range p.named() {
		if *part.value == "" {
			continue
		} else if p.Port != "" {
			return part.name + " " + *part.value + " port " + p.Port
		}
		return part.name + " " + *part.value
	}
	return hex.EncodeToString([]byte(k.ID))
}
