package rtpbridge

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/pion/sdp/v3"

	"github.com/emsvc/emsvc/internal/voip/codec"
)

const (
	maxLines = 16

	sendrecv, sendonly, recvonly, inactive = "sendrecv", "sendonly", "recvonly", "inactive"

	events, redundancy = "telephone-event/8000", "red/1000"
)

// reverse maps each direction to the one that answers it (RFC 3264 §6.1).
var reverse = map[string]string{sendrecv: sendrecv, sendonly: recvonly, recvonly: sendonly, inactive: inactive}

// staticTypes need no rtpmap (RFC 3551 §6).
var staticTypes = map[uint8]string{0: "PCMU/8000", 3: "GSM/8000", 8: "PCMA/8000", 9: "G722/8000", 18: "G729/8000"}

// isAuxiliary reports whether a codec carries no media of its own. Leaving out comfort noise turns silence suppression off.
func isAuxiliary(c codec.Codec) bool {
	name, _, _ := strings.Cut(strings.ToLower(c.Encoding), "/")
	return slices.Contains([]string{"telephone-event", "red", "cn", "rtx", "ulpfec"}, name)
}

// remoteLine is one parsed media line. It is normally from the PSAP's SDP.
type remoteLine struct {
	name sdp.MediaName
	// usable says that the line is RTP of a known media type, and has not been rejected. secure says that it requires
	// SRTP.
	usable, secure bool
	stream         uint8
	address        netip.AddrPort // only a port, if the SDP gave a host name
	control        netip.AddrPort
	muxed          bool
	direction      string
	codecs         []codec.Codec
	keys           []key
	languages      []string
}

func (d remoteLine) receives() bool {
	return d.usable && !d.address.Addr().IsUnspecified() && (d.direction == sendrecv || d.direction == recvonly)
}

// parseSDP reads only the lines that the bridge needs. pion's parser rejects a whole description because of a fax line,
// a line out of order, or an unknown word, which would leave the call silent.
func parseSDP(body []byte) (lines []remoteLine, _ error) {
	var (
		session sdp.MediaDescription // what comes before the first media line
		all     []*sdp.MediaDescription
	)
	current := &session
	for line := range strings.Lines(string(body)) {
		kind, value, _ := strings.Cut(strings.TrimSpace(line), "=")
		switch fields := strings.Fields(value); {
		case kind == "m" && (len(fields) < 3 || len(all) == maxLines):
			return nil, fmt.Errorf("the SDP has a broken media line, or more than %d", maxLines)
		case kind == "m":
			number, _, _ := strings.Cut(fields[1], "/")
			port, _ := strconv.Atoi(number) // An invalid port counts as a rejected line.
			current = &sdp.MediaDescription{MediaName: sdp.MediaName{
				Media: fields[0], Port: sdp.RangedPort{Value: port}, Protos: strings.Split(fields[2], "/"), Formats: fields[3:],
			}}
			all = append(all, current)
		case kind == "c" && len(fields) >= 3:
			host, _, _ := strings.Cut(fields[2], "/")
			current.ConnectionInformation = &sdp.ConnectionInformation{Address: &sdp.Address{Address: strings.Trim(host, "[]")}}
		case kind == "a":
			name, rest, _ := strings.Cut(value, ":")
			current.WithValueAttribute(name, rest)
		}
	}
	for _, m := range all {
		lines = append(lines, describe(&session, m))
	}
	return lines, nil
}

func describe(session, m *sdp.MediaDescription) remoteLine {
	d := remoteLine{name: m.MediaName, direction: sendrecv}
	at, port := cmp.Or(m.ConnectionInformation, session.ConnectionInformation), m.MediaName.Port.Value
	profile := strings.TrimSuffix(strings.Join(m.MediaName.Protos, "/"), "F")
	for d.stream < codec.Streams && codec.Kind(d.stream) != m.MediaName.Media {
		d.stream++
	}
	if d.stream == codec.Streams || profile != "RTP/AVP" && profile != "RTP/SAVP" || port <= 0 || port > 65535 || at == nil {
		return d
	}
	address, _ := netip.ParseAddr(at.Address.Address)
	d.usable, d.secure = !address.IsMulticast(), profile == "RTP/SAVP"
	d.address = netip.AddrPortFrom(address.Unmap(), uint16(port))
	d.control = netip.AddrPortFrom(d.address.Addr(), uint16(port+1))
	for _, format := range m.MediaName.Formats {
		if n, err := strconv.ParseUint(format, 10, 7); err == nil {
			d.codecs = append(d.codecs, codec.Codec{Stream: d.stream, PayloadType: uint8(n), Encoding: staticTypes[uint8(n)]})
		}
	}
	for _, a := range slices.Concat(session.Attributes, m.Attributes) {
		d.take(a.Key, strings.TrimSpace(a.Value))
	}
	return d
}

func (d *remoteLine) take(name, value string) {
	first, rest, _ := strings.Cut(value, " ")
	number, notNumber := strconv.ParseUint(first, 10, 16)
	at := slices.IndexFunc(d.codecs, func(c codec.Codec) bool { return notNumber == nil && uint64(c.PayloadType) == number })
	switch {
	case reverse[name] != "":
		d.direction = name
	case name == "rtpmap" && at >= 0:
		d.codecs[at].Encoding = strings.TrimSpace(rest)
	case name == "fmtp" && at >= 0:
		d.codecs[at].Parameters = strings.TrimSpace(rest)
	case name == "rtcp" && notNumber == nil: // RFC 3605. Only the port is used, never another host.
		d.control = netip.AddrPortFrom(d.address.Addr(), uint16(number))
	case name == "rtcp-mux":
		d.muxed = true
	case name == "hlang-send", name == "hlang-recv":
		d.languages = append(d.languages, strings.Fields(value)...)
	case name == "crypto":
		if k, ok := parseKey(value); ok {
			d.keys = append(d.keys, k)
		}
	}
}

// rejectedLine returns a media line with port 0 (RFC 3264 §6).
func rejectedLine(name sdp.MediaName) *sdp.MediaDescription {
	name.Port = sdp.RangedPort{}
	return &sdp.MediaDescription{MediaName: name}
}

func mediaLine(name sdp.MediaName, port uint16, codecs []codec.Codec) *sdp.MediaDescription {
	m := &sdp.MediaDescription{MediaName: sdp.MediaName{Media: name.Media, Protos: name.Protos, Port: sdp.RangedPort{Value: int(port)}}}
	for _, c := range codecs {
		m.MediaName.Formats = append(m.MediaName.Formats, strconv.Itoa(int(c.PayloadType)))
		m.WithValueAttribute("rtpmap", fmt.Sprint(c.PayloadType, " ", c.Encoding))
		if c.Parameters != "" {
			m.WithValueAttribute("fmtp", fmt.Sprint(c.PayloadType, " ", c.Parameters))
		}
	}
	return m
}

func family(address netip.Addr) string {
	if address.Is6() {
		return "IP6"
	}
	return "IP4"
}

func writeSDP(origin, local netip.Addr, id, version uint64, lines []*sdp.MediaDescription) []byte {
	origin, local = origin.Unmap().WithZone(""), local.Unmap().WithZone("")
	session := sdp.SessionDescription{
		Origin:      sdp.Origin{Username: "-", SessionID: id, SessionVersion: version, NetworkType: "IN", AddressType: family(origin), UnicastAddress: origin.String()},
		SessionName: "-", TimeDescriptions: []sdp.TimeDescription{{}}, MediaDescriptions: lines,
		ConnectionInformation: &sdp.ConnectionInformation{NetworkType: "IN", AddressType: family(local), Address: &sdp.Address{Address: local.String()}},
	}
	b, _ := session.Marshal() // Marshal cannot fail.
	return b
}
