// Package lldp is as much of IEEE 802.1AB and LLDP-MED (TIA-1057) as it takes to
// learn which switch port a cable leads to, and where that switch says it ends.
// It does its own framing: gopacket's layers are large, and refuse a frame without an end mark.
package lldp

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"net/netip"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/location"
)

const (
	ethertype  = 0x88CC
	headerSize = 14

	tlvEnd, tlvChassis, tlvPort, tlvTTL, tlvName, tlvCapabilities, tlvOrganization = 0, 1, 2, 3, 5, 7, 127

	chassisMAC, chassisAddress, portMAC, portAddress = 4, 5, 3, 4
	familyIPv4, familyIPv6                           = 1, 2

	medCapabilities, medLocation = "\x00\x12\xBB\x01", "\x00\x12\xBB\x03"

	classGeneric, classTelephone = 1, 3
	formatLCI, formatCivic       = 1, 2
	ofTheClient                  = 2 // RFC 4776's "what"

	capableBridge, capableRouter, capableStation = 0x04, 0x10, 0x80
)

// nearestBridge is the address that no standard bridge forwards. Frames to any other may be from anywhere.
var nearestBridge = chain.MAC{0x01, 0x80, 0xC2, 0, 0, 0x0E}

// The reasons why a frame is refused.
var (
	errForeign   = errors.New("not LLDP from the nearest bridge")
	errMalformed = errors.New("malformed LLDP")
)

// ID names a switch's port, as operators write it: a MAC with colons, an IP address, or a name.
type ID struct {
	Chassis string `json:"chassis"`
	Port    string `json:"port"`
}

func (id ID) String() string { return id.Chassis + " port " + id.Port }

// Neighbour is what one frame says.
type Neighbour struct {
	ID
	TTL time.Duration // zero as it shuts down
	// Endpoint says that it calls itself a telephone or a mere station, and so is not our switch.
	Endpoint bool
	MED      bool
	// Location is where our end of the cable is, and Doubt what was not believed of it.
	Location location.Location
	Doubt    string
}

// Decode reads an Ethernet frame.
func Decode(frame []byte) (n Neighbour, err error) {
	if len(frame) < headerSize || chain.MAC(frame) != nearestBridge || binary.BigEndian.Uint16(frame[12:]) != ethertype {
		return n, errForeign
	}
	var (
		count  int
		places [][]byte
	)
	for b := frame[headerSize:]; len(b) >= 2 && b[0]>>1 != tlvEnd; count++ {
		kind, size := int(b[0]>>1), int(binary.BigEndian.Uint16(b)&0x1FF)
		// The three that are mandatory come first, in order, and once.
		if len(b) < 2+size || (count < tlvTTL || kind <= tlvTTL) && (kind != count+1 || size < 2 || size > 256) {
			return Neighbour{}, errMalformed
		}
		value := b[2:][:size]
		switch b = b[2+size:]; {
		case kind == tlvChassis:
			n.Chassis = idText(value, chassisMAC, chassisAddress)
		case kind == tlvPort:
			n.Port = idText(value, portMAC, portAddress)
		case kind == tlvTTL:
			n.TTL = time.Duration(binary.BigEndian.Uint16(value)) * time.Second
		case kind == tlvCapabilities && size >= 4:
			n.Endpoint = n.Endpoint || value[3]&(capableStation|capableBridge|capableRouter) == capableStation && !n.MED
		case kind == tlvOrganization && size >= 7 && bytes.HasPrefix(value, []byte(medCapabilities)):
			n.MED, n.Endpoint = true, value[6] >= classGeneric && value[6] <= classTelephone
		case kind == tlvOrganization && size >= 5 && bytes.HasPrefix(value, []byte(medLocation)):
			n.MED, places = true, append(places, value[len(medLocation):])
		}
	}
	if count < tlvTTL {
		return Neighbour{}, errMalformed
	}
	n.Location, n.Doubt = decodePlaces(places)
	return n, nil
}

func idText(value []byte, mac, address byte) string {
	subtype, id := value[0], value[1:]
	if subtype == mac && len(id) == len(chain.MAC{}) {
		return chain.MAC(id).String()
	}
	if ip, ok := netip.AddrFromSlice(id[1:]); ok && subtype == address && (id[0] == familyIPv4 || id[0] == familyIPv6) {
		return ip.String()
	}
	name := strings.Trim(string(id), "\x00 ")
	switch {
	case name != "" && utf8.ValidString(name) && !strings.ContainsFunc(name, func(r rune) bool { return !unicode.IsPrint(r) }):
		return name
	case len(id) == len(chain.MAC{}):
		return chain.MAC(id).String()
	}
	return hex.EncodeToString(id)
}

// decodePlaces joins an address and coordinates. Each starts with its format.
func decodePlaces(places [][]byte) (l location.Location, doubts string) {
	var (
		point                    location.Location
		pointDoubt, addressDoubt error
		own                      = true
	)
	for _, place := range places {
		switch b := place[1:]; {
		case place[0] == formatLCI && len(b) >= len(location.LCI{}):
			point, pointDoubt = location.LCI(b).Location()
		case place[0] == formatCivic && len(b) >= 2 && b[0] >= 1 && int(b[0]) < len(b):
			// The length inside counts: a Cisco SG200 pads the TLV.
			l.Civic, addressDoubt = location.DecodeCivic(b[2 : 1+int(b[0])])
			own = b[1] == ofTheClient
		case place[0] == formatLCI:
			pointDoubt = errors.New("the coordinates are cut short")
		case place[0] == formatCivic:
			addressDoubt = errors.New("the address is cut short")
		}
	}
	if l.Position = point.Position; l.Floor == "" {
		l.Floor = point.Floor
	}
	if !own {
		l = l.Address() // the room is the switch's
	}
	if doubt := errors.Join(pointDoubt, addressDoubt); doubt != nil {
		doubts = strings.ReplaceAll(doubt.Error(), "\n", "; ")
	}
	return l, doubts
}
