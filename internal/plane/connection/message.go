package connection

import (
	"bytes"
	"encoding/binary"
	"math"
	"strings"
	"time"
	"unicode/utf8"

	"golang.org/x/crypto/cryptobyte"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/location"
)

// Type says what a message is, and so which of its fields matter.
type Type uint8

// The types of message. A receiver ignores those it does not know.
const (
	Call        Type = iota + 1 // up: Target, Formats, and what it knows of Number, Languages, Position
	Proceeding                  // down: Target as a service URN; Window, or for a test Place and PSAP
	Ringing                     // either way
	Answer                      // either way: Formats
	End                         // either way: Reason
	Callback                    // down: Window
	Report                      // up, from a relay's daemon: Port
	Reported                    // up: all ports have been reported
	Registered                  // down, to a relay's daemon: Verified, Positions, and in Text what is wrong with its locations, a line each
	Text                        // either way: Text, Whole. Down with CallID 0, it is outside any call.
	Digits                      // either way: Text, as DTMF
	Status                      // down: State; with Waiting, the PONA's Mark if another PONA may have a free call slot
	Media                       // down: the Formats that are agreed now, one for each stream; before the answer, early media
	Post                        // up, in place of Call: Text, and from a sensor Event, Category, Severity
	Whereabouts                 // up, in a call: Position, BSSID, Chassis, ChassisPort and Address, when they are new
)

// Reason is why a call ended.
type Reason uint8

// The reasons.
const (
	HungUp      Reason = iota
	Unreachable        // no PSAP took the call
	Lost               // the other end fell silent, or no longer knows the call
	Busy
	Unsupported // no format in common
	Delivered   // a Post
)

func (r Reason) String() string {
	names := [...]string{"hung-up", "unreachable", "lost", "busy", "unsupported", "delivered"}
	if int(r) >= len(names) {
		return "unknown"
	}
	return names[r]
}

// State is what is happening to a call.
type State uint8

// The states.
const (
	Waiting State = iota + 1 // for a free call slot at the PONA
	Queued
	Rerouting
	Retrying
	Held
	Resumed
	Transferring
	Transferred
	TransferFailed
	TextFailed
	KeyFrame // the PSAP requests a video key frame
)

// String returns "" for a state that it does not know.
func (s State) String() string {
	names := [...]string{"", "waiting", "queued", "rerouting", "retrying", "held", "resumed", "transferring", "transferred", "transfer-failed", "text-failed", "key-frame"}
	if int(s) >= len(names) {
		return ""
	}
	return names[s]
}

// MaxText is the longest text of one message, in bytes.
const MaxText = 8000

// SplitText cuts a text between characters, into parts that each fit a message.
func SplitText(text string) (parts []string) {
	for text = strings.ToValidUTF8(text, "\uFFFD"); text != ""; {
		size := min(len(text), MaxText)
		for size < len(text) && !utf8.RuneStart(text[size]) {
			size--
		}
		parts, text = append(parts, text[:size]), text[size:]
	}
	return parts
}

// Format is an RTP payload format that one stream can carry.
type Format struct {
	Stream      uint8
	PayloadType uint8
	Name        string // media type, encoding and clock rate, as in "audio/PCMU/8000", then any parameters after ";"
}

// Port is a relay's report about one of its ports.
type Port struct {
	Number   uint16
	Address  chain.MAC
	Medium   chain.Medium
	Digest   uint32
	Own      bool // the location was configured for this port, and not inherited from the node
	Moving   bool // its position travels in each hop, and is not part of the digest
	Name     string
	Location location.Location
}

const portOwn, portMoving = 1, 2

// Message is one unit of signalling. Its text is as the peer sent it, unchecked.
type Message struct {
	Type Type
	// CallID is chosen by whoever starts a call, and is in every message about it.
	// A relay numbers each full set of reports with it.
	CallID                    uint32
	Target                    string // digits, or a service such as "sos.fire"
	Number                    string // E.164
	Languages                 []string
	Position                  location.LCI
	Formats                   []Format
	Window                    time.Duration // how long after the call a callback may come
	Reason                    Reason
	Port                      *Port
	Positions                 []PortPosition
	Verified                  bool
	Text                      string
	Whole                     bool // the text is a message, and not what has just been typed
	State                     State
	Event, Category, Severity string
	// These describe the terminal's link, as text: the BSSID, LLDP's chassis and port IDs, and its own IP address.
	BSSID, Chassis, ChassisPort, Address string
	Place, PSAP                          string
	Directory                            *Directory
	Phone                                Phone
	Mark                                 chain.Mark // of the PONA that sends the message
}

const (
	fieldTarget = iota + 1
	fieldNumber
	fieldLanguages
	fieldPosition
	fieldFormat
	fieldWindow
	fieldReason
	fieldPort
	fieldVerified
	fieldWhole
	fieldState
	fieldText
	fieldEvent
	fieldCategory
	fieldSeverity
	fieldPlace
	fieldPSAP
	fieldBSSID
	fieldChassis
	fieldChassisPort
	fieldAddress
)

// texts returns the fields from fieldText on.
func (m *Message) texts() []*string {
	return []*string{&m.Text, &m.Event, &m.Category, &m.Severity, &m.Place, &m.PSAP, &m.BSSID, &m.Chassis, &m.ChassisPort, &m.Address}
}

func (m Message) encode() []byte {
	b := binary.BigEndian.AppendUint32([]byte{byte(m.Type)}, m.CallID)
	field := func(tag byte, present bool, value []byte) {
		if present {
			b = append(binary.BigEndian.AppendUint16(append(b, tag), uint16(len(value))), value...)
		}
	}
	field(fieldTarget, m.Target != "", []byte(m.Target))
	field(fieldNumber, m.Number != "", []byte(m.Number))
	field(fieldLanguages, len(m.Languages) > 0, []byte(strings.Join(m.Languages, " ")))
	field(fieldPosition, m.Position != location.LCI{}, m.Position[:])
	for _, f := range m.Formats {
		field(fieldFormat, true, append([]byte{f.Stream, f.PayloadType}, f.Name...))
	}
	field(fieldWindow, m.Window > 0, binary.BigEndian.AppendUint32(nil, uint32(m.Window/time.Second)))
	field(fieldReason, m.Reason != HungUp, []byte{byte(m.Reason)})
	if p := m.Port; p != nil {
		value := binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint16(nil, p.Number), p.Digest)
		name := p.Name[:min(len(p.Name), math.MaxUint8)]
		value = append(value, 0, byte(len(name)))
		if p.Own {
			value[6] |= portOwn
		}
		if p.Moving {
			value[6] |= portMoving
		}
		value, err := p.Location.AppendBinary(append(append(append(value, name...), p.Address[:]...), byte(p.Medium)))
		field(fieldPort, err == nil, value)
	}
	m.Directory.encode(field)
	field(fieldVerified, m.Verified, nil)
	field(fieldPortPositions, len(m.Positions) > 0, encodePositions(m.Positions))
	field(fieldWhole, m.Whole, nil)
	field(fieldState, m.State != 0, []byte{byte(m.State)})
	for i, text := range m.texts() {
		field(fieldText+byte(i), *text != "", []byte(*text))
	}
	field(fieldMark, m.Mark != 0, []byte{byte(m.Mark)})
	m.Phone.encode(field)
	return b
}

// decodeMessage decodes a message. It skips unknown and malformed fields, because the rest may be enough for a call.
func decodeMessage(b cryptobyte.String) (*Message, error) {
	m := new(Message)
	if !b.ReadUint8((*uint8)(&m.Type)) || !b.ReadUint32(&m.CallID) {
		return nil, ErrMalformed
	}
	var (
		tag   uint8
		value cryptobyte.String
	)
	for b.ReadUint8(&tag) && b.ReadUint16LengthPrefixed(&value) {
		switch {
		case tag == fieldTarget:
			m.Target = string(value)
		case tag == fieldNumber:
			m.Number = string(value)
		case tag == fieldLanguages && len(bytes.TrimSpace(value)) > 0:
			m.Languages = strings.Fields(string(value))
		case tag == fieldPosition && len(value) >= len(m.Position):
			m.Position = location.LCI(value)
		case tag == fieldFormat && len(value) >= 2:
			m.Formats = append(m.Formats, Format{Stream: value[0], PayloadType: value[1], Name: string(value[2:])})
		case tag == fieldWindow && len(value) >= 4:
			m.Window = time.Duration(binary.BigEndian.Uint32(value)) * time.Second
		case tag == fieldReason && len(value) >= 1:
			m.Reason = Reason(value[0])
		case tag == fieldPort:
			m.Port = decodePort(value)
		case tag >= fieldANQP && tag <= fieldRadio:
			m.decodeDirectory(tag, value)
		case tag == fieldVerified:
			m.Verified = true
		case tag == fieldPortPositions:
			m.Positions = decodePositions(value)
		case tag == fieldMark && len(value) >= 1:
			m.Mark = chain.Mark(value[0])
		case tag == fieldWhole:
			m.Whole = true
		case tag == fieldState && len(value) >= 1:
			m.State = State(value[0])
		case tag >= fieldText && tag <= fieldAddress:
			*m.texts()[tag-fieldText] = string(value)
		case tag >= fieldPhoneSource && tag <= fieldPhonePlace:
			m.Phone.decode(tag, value)
		}
	}
	return m, nil
}

func decodePort(b cryptobyte.String) *Port {
	var (
		p     Port
		flags uint8
		name  cryptobyte.String
	)
	if !b.ReadUint16(&p.Number) || !b.ReadUint32(&p.Digest) || !b.ReadUint8(&flags) ||
		!b.ReadUint8LengthPrefixed(&name) || !b.CopyBytes(p.Address[:]) || !b.ReadUint8((*uint8)(&p.Medium)) || p.Location.UnmarshalBinary(b) != nil {
		return nil
	}
	p.Own, p.Moving, p.Name = flags&portOwn != 0, flags&portMoving != 0, string(name)
	return &p
}
