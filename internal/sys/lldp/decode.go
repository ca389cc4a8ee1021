// Package lldp implements enough of LLDP (IEEE 802.1AB) and LLDP-MED (TIA-1057) to learn which switch port a cable is
// connected to, and the location that the switch has for it. It parses frames itself, because gopacket's layers are
// large and reject a frame without an End TLV. It starts no goroutines.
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

// nearestBridge is the multicast address that no standard bridge forwards. LLDP to any other address may come from
// further away.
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

// Neighbour is the content of one LLDP frame.
type Neighbour struct {
	ID
	TTL time.Duration // zero in a shutdown frame
	// Endpoint says that the sender describes itself as a telephone or a station only, and so is not our switch.
	Endpoint bool
	MED      bool
	// Location is the location of our end of the cable. Problem describes the parts of it that were rejected as invalid.
	Location location.Location
	Problem  string
}

// Decode reads an Ethernet frame.
func Decode(frame []byte) (n Neighbour, err error) {
	if len(frame) < headerSize || chain.MAC(frame) != nearestBridge || binary.BigEndian.Uint16(frame[12:]) != ethertype {
		return n, errForeign
	}
	var (
		count     int
		locations [][]byte
	)
	for b := frame[headerSize:]; len(b) >= 2 && b[0]>>1 != tlvEnd; count++ {
		kind, size := int(b[0]>>1), int(binary.BigEndian.Uint16(b)&0x1FF)
		// The three mandatory TLVs come first, in order, and once.
		mandatory := count < tlvTTL || kind <= tlvTTL
		if len(b) < 2+size || mandatory && (kind != count+1 || size < 2 || size > 256) {
			return Neighbour{}, errMalformed
		}
		value := b[2:][:size]
		b = b[2+size:]
		switch {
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
			n.MED = true
			locations = append(locations, value[len(medLocation):])
		}
	}
	if count < tlvTTL {
		return Neighbour{}, errMalformed
	}
	n.Location, n.Problem = decodeLocations(locations)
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

// decodeLocations merges the civic address and the coordinates of MED location TLVs. Each TLV starts with its format.
func decodeLocations(locations [][]byte) (l location.Location, problems string) {
	var (
		point                location.Location
		pointErr, addressErr error
		own                  = true
	)
	for _, tlv := range locations {
		switch b := tlv[1:]; {
		case tlv[0] == formatLCI && len(b) >= len(location.LCI{}):
			point, pointErr = location.LCI(b).Location()
		case tlv[0] == formatCivic && len(b) >= 2 && b[0] >= 1 && int(b[0]) < len(b):
			// Use the inner length, because a Cisco SG200 pads the TLV.
			l.Civic, addressErr = location.DecodeCivic(b[2 : 1+int(b[0])])
			own = b[1] == ofTheClient
		case tlv[0] == formatLCI:
			pointErr = errors.New("the coordinates are cut short")
		case tlv[0] == formatCivic:
			addressErr = errors.New("the address is cut short")
		}
	}
	l.Position = point.Position
	if l.Floor == "" {
		l.Floor = point.Floor
	}
	if !own {
		l = l.Address() // The location is the switch's own, so only its street address applies to us.
	}
	if err := errors.Join(pointErr, addressErr); err != nil {
		problems = strings.ReplaceAll(err.Error(), "\n", "; ")
	}
	return l, problems
}
