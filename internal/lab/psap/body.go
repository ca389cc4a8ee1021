package psap

import (
	"bytes"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"mime"
	"mime/multipart"
	"slices"
	"strings"
)

// Part is one part of an INVITE's body.
type Part struct {
	Type, ID string
	Content  []byte
}

// Parts returns the parts of the INVITE's body.
func (c *Call) Parts() (parts []Part, err error) {
	kind, parameters, err := mime.ParseMediaType(c.Header("Content-Type"))
	if err != nil || kind != "multipart/mixed" {
		return []Part{{Type: kind, Content: c.invite.Body()}}, err
	}
	for reader := multipart.NewReader(bytes.NewReader(c.invite.Body()), parameters["boundary"]); ; {
		part, err := reader.NextPart()
		if errors.Is(err, io.EOF) {
			return parts, nil
		} else if err != nil {
			return nil, err
		}
		content, err := io.ReadAll(part)
		if err != nil {
			return nil, err
		}
		parts = append(parts, Part{part.Header.Get("Content-Type"), strings.Trim(part.Header.Get("Content-ID"), "<>"), content})
	}
}

// Part returns the first part of a type.
func (c *Call) Part(contentType string) ([]byte, error) {
	parts, err := c.Parts()
	if at := slices.IndexFunc(parts, func(p Part) bool { return strings.HasPrefix(p.Type, contentType) }); at >= 0 {
		return parts[at].Content, nil
	}
	return nil, errors.Join(fmt.Errorf("the INVITE has no %s", contentType), err)
}

// Address is what a call-taker reads of a civic address.
type Address struct {
	Country string `xml:"country"`
	State   string `xml:"A1"`
	City    string `xml:"A3"`
	Street  string `xml:"RD"`
	Number  string `xml:"HNO"`
	Floor   string `xml:"FLR"`
	Room    string `xml:"ROOM"`
}

func (a Address) String() string {
	text := fmt.Sprintf("%s %s, %s, %s, %s", a.Number, a.Street, a.City, a.State, a.Country)
	if a.Floor != "" {
		text += ", floor " + a.Floor
	}
	if a.Room != "" {
		text += ", room " + a.Room
	}
	return text
}

// Address returns the first civic address in the PIDF-LO.
func (c *Call) Address() (Address, error) {
	return decode[Address](c, "application/pidf+xml", "civicAddress")
}

// Hop is one node of the chain in the INVITE.
type Hop struct {
	Node     string  `xml:"node,attr"`
	Port     string  `xml:"port,attr"`
	Medium   string  `xml:"medium,attr"`
	Verified bool    `xml:"verified,attr"`
	Address  Address `xml:"civicAddress"`
}

// Device is the DeviceInfo block of the additional data (RFC 7852).
type Device struct {
	MAC   string `xml:"UniqueDeviceID"`
	Chain []Hop  `xml:"urn:x-emsvc:chain:1 chain>hop"`
	// Admission is nil unless the terminal joined through emergency network access.
	Admission *struct {
		Status   int    `xml:"status,attr"`
		Proof    string `xml:"proof,attr"`
		Identity string `xml:",chardata"`
	} `xml:"urn:x-emsvc:admission:1 admission"`
}

// Device returns the terminal's MAC, and the chain, nearest the caller first.
func (c *Call) Device() (Device, error) {
	return decode[Device](c, "application/EmergencyCallData.DeviceInfo+xml", "EmergencyCallData.DeviceInfo")
}

// decode decodes the first XML element of a name, in the first body part of a type.
func decode[T any](c *Call, contentType, element string) (value T, err error) {
	document, err := c.Part(contentType)
	for decoder := xml.NewDecoder(bytes.NewReader(document)); err == nil; {
		var token xml.Token
		token, err = decoder.Token()
		if start, ok := token.(xml.StartElement); ok && start.Name.Local == element {
			err = decoder.DecodeElement(&value, &start)
			return value, err
		}
	}
	return value, fmt.Errorf("looking for %s: %w", element, err)
}
