// Package anqp encodes and decodes what an access point advertises about emergency services before association: the
// Access Network Query Protocol (ANQP) and the beacon elements of IEEE 802.11 interworking (802.11u). It does no I/O.
package anqp

import (
	"errors"
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/emsvc/emsvc/location"
)

// ID is an ANQP info id.
type ID uint16

// The ids that IEEE 802.11 assigns.
const (
	CallNumbers  ID = 259
	Geospatial   ID = 265
	Civic        ID = 266
	AlertURI     ID = 269
	EmergencyNAI ID = 271
)

// DefaultTableID is the reserved ID that carries the service table. The next ID carries the public credentials.
// Reserved IDs are used because wpa_supplicant keeps unknown IDs, but discards vendor-specific elements.
const DefaultTableID ID = 60911

// MaxText is the most bytes in a number, a label, one label's URIs, a NAI, a password or the alert URI.
const MaxText = 255

// Info is all that ANQP says about emergency service. Any part may be missing.
type Info struct {
	Numbers     []string          `json:"numbers,omitempty"`
	Location    location.Location `json:"location,omitzero"`
	AlertURI    string            `json:"alert_uri,omitempty"`
	NAI         string            `json:"nai,omitempty"`
	Credentials Credentials       `json:"credentials,omitzero"`
	Services    []Service         `json:"services,omitempty"`
}

// Credentials let any station join an 802.1X network under the emergency NAI. They are public.
type Credentials struct {
	Method   string `json:"method"` // the EAP method as wpa_supplicant names it: PWD, PEAP or TTLS
	Password string `json:"password"`
}

// IDs returns the IDs of the elements that make up an [Info], given the ID of the service table.
func IDs(table ID) []ID {
	return []ID{CallNumbers, Geospatial, Civic, AlertURI, EmergencyNAI, table, table + 1}
}

// Encode returns the payload of one of [IDs]. What is missing is encoded as unknown, or as no bytes.
func (i Info) Encode(id, table ID) ([]byte, error) {
	switch id {
	case CallNumbers:
		return appendTexts(nil, i.Numbers...)
	case Geospatial:
		return encodePosition(i.Location.Position), nil
	case Civic:
		return encodeCivic(i.Location.Civic)
	case AlertURI:
		return []byte(i.AlertURI), checkText(i.AlertURI)
	case EmergencyNAI:
		return []byte(i.NAI), checkText(i.NAI)
	case table:
		return encodeServices(i.Services)
	case table + 1:
		if i.Credentials == (Credentials{}) {
			return nil, nil
		}
		return appendTexts(nil, i.Credentials.Method, i.Credentials.Password)
	}
	return nil, fmt.Errorf("ANQP id %d is not about emergency service", id)
}

// Decode merges one element's payload into i. It ignores IDs other than [IDs]. A malformed payload changes nothing.
func (i *Info) Decode(id, table ID, payload []byte) (err error) {
	read := *i
	switch id {
	case CallNumbers:
		read.Numbers, err = parseTexts(payload)
	case Geospatial:
		read.Location.Position, err = parsePosition(payload)
	case Civic:
		read.Location.Civic, err = parseCivic(payload)
	case AlertURI:
		read.AlertURI, err = string(payload), checkText(string(payload))
	case EmergencyNAI:
		read.NAI, err = string(payload), checkText(string(payload))
	case table:
		read.Services, err = parseServices(payload)
	case table + 1:
		read.Credentials, err = parseCredentials(payload)
	}
	if err != nil {
		return fmt.Errorf("ANQP element %d: %w", id, err)
	}
	*i = read
	return nil
}

func parseCredentials(b []byte) (Credentials, error) {
	texts, err := parseTexts(b)
	switch {
	case len(texts) == 0:
		return Credentials{}, err
	case len(texts) == 1:
		return Credentials{}, errTruncated
	}
	return Credentials{texts[0], texts[1]}, nil
}

// checkText verifies that text from an unauthenticated sender is safe to display, and to put in a command to
// wpa_supplicant.
func checkText(text string) error {
	switch {
	case len(text) > MaxText:
		return fmt.Errorf("%.20q... is longer than %d bytes", text, MaxText)
	case !utf8.ValidString(text) || strings.ContainsFunc(text, unicode.IsControl):
		return errors.New("not one line of UTF-8 text")
	}
	return nil
}

func appendTexts(b []byte, texts ...string) ([]byte, error) {
	for _, text := range texts {
		if err := checkText(text); err != nil {
			return nil, err
		}
		b = append(append(b, byte(len(text))), text...)
	}
	return b, nil
}

func parseTexts(b []byte) (texts []string, err error) {
	for len(b) > 0 {
		text, rest, ok := cut(b)
		if !ok {
			return nil, errTruncated
		}
		if err := checkText(string(text)); err != nil {
			return nil, err
		}
		texts, b = append(texts, string(text)), rest
	}
	return texts, nil
}
