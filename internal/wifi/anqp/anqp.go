// Package anqp encodes and decodes what an access point tells a stranger about
// emergency service before association (IEEE 802.11 interworking). It does no I/O.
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

// DefaultTableID is a reserved id that carries the service table, and the id after it the public
// credentials. wpa_supplicant keeps ids that it does not know, but discards vendor-specific elements.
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

// Credentials let anybody onto an 802.1X network under the emergency NAI. They are no secret.
type Credentials struct {
	Method   string `json:"method"` // the EAP method as wpa_supplicant names it: PWD, PEAP or TTLS
	Password string `json:"password"`
}

// IDs lists what makes up an [Info], for a network whose service table has the given id.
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

// Decode takes in one payload. It ignores ids other than [IDs], and a malformed payload changes nothing.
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
		return Credentials{}, errCutShort
	}
	return Credentials{texts[0], texts[1]}, nil
}

// checkText holds a stranger's text to what is safe on a screen and in a command to wpa_supplicant.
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
			return nil, errCutShort
		}
		if err := checkText(string(text)); err != nil {
			return nil, err
		}
		texts, b = append(texts, string(text)), rest
	}
	return texts, nil
}
