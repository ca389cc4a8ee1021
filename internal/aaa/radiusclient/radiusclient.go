// Package radiusclient adds two things that layeh.com/radius lacks: the Message-Authenticator, and WiMAX's vendor attributes.
package radiusclient

import (
	"context"
	"crypto/hmac"
	"crypto/md5"
	"encoding/binary"
	"errors"
	"fmt"
	"iter"
	"net"
	"net/netip"
	"os"
	"slices"
	"time"

	"layeh.com/radius"
	"layeh.com/radius/rfc2865"
	"layeh.com/radius/rfc2869"
)

// WiMAX is the vendor ID of the WiMAX Forum, whose attributes have an extra continuation byte.
const WiMAX = 24757

const resendAfter = time.Second

// ErrForged is wrapped in the error of a failed exchange if a packet arrived that was not a valid answer.
var ErrForged = errors.New("an answer was malformed, or not signed with the shared secret")

// Exchange signs a request, and sends it once a second until an authentic answer arrives or ctx ends.
func Exchange(ctx context.Context, to netip.AddrPort, request *radius.Packet) (*radius.Packet, error) {
	wire, err := encodeSigned(request)
	if err != nil {
		return nil, err
	}
	conn, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(to))
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })() // Closing ends a read.
	buffer := make([]byte, radius.MaxPacketLength)
	sawForged := false
	for err == nil || errors.Is(err, os.ErrDeadlineExceeded) {
		_, err = conn.Write(wire)
		err = errors.Join(err, conn.SetReadDeadline(time.Now().Add(resendAfter)))
		for err == nil {
			var n int
			n, err = conn.Read(buffer)
			if err != nil {
				break
			}
			if reply, genuine := verify(buffer[:n], wire, request.Secret); genuine {
				return reply, nil
			}
			sawForged = true
		}
	}
	if sawForged {
		err = ErrForged
	} else if ctx.Err() != nil {
		err = ctx.Err()
	}
	return nil, fmt.Errorf("no answer from %s: %w", to, err)
}

// encodeSigned encodes a request with a Message-Authenticator. It puts that attribute
// first, where it also guards against chosen-prefix collisions in MD5.
func encodeSigned(p *radius.Packet) ([]byte, error) {
	if p.Code == radius.CodeAccountingRequest {
		return p.Encode()
	}
	p.Del(rfc2869.MessageAuthenticator_Type)
	p.Attributes = slices.Insert(p.Attributes, 0, &radius.AVP{Type: rfc2869.MessageAuthenticator_Type, Attribute: make([]byte, md5.Size)})
	var authenticator [16]byte // RFC 5176 §3.4
	if p.Code == radius.CodeAccessRequest {
		authenticator = p.Authenticator // RFC 3579 §3.2
	}
	p.Attributes[0].Attribute = signature(*p, authenticator)
	return p.Encode()
}

// signature computes a Message-Authenticator: the HMAC of the packet with the given
// authenticator, and with zeros in place of that attribute.
func signature(p radius.Packet, authenticator [16]byte) []byte {
	p.Authenticator, p.Attributes = authenticator, slices.Clone(p.Attributes)
	for i, a := range p.Attributes {
		if a.Type == rfc2869.MessageAuthenticator_Type {
			p.Attributes[i] = &radius.AVP{Type: a.Type, Attribute: make([]byte, md5.Size)}
		}
	}
	wire, _ := p.MarshalBinary() // A packet that is too long fails later, when it is encoded.
	mac := hmac.New(md5.New, p.Secret)
	mac.Write(wire)
	return mac.Sum(nil)
}

var answers = map[radius.Code][]radius.Code{
	radius.CodeAccessRequest:     {radius.CodeAccessAccept, radius.CodeAccessReject, radius.CodeAccessChallenge},
	radius.CodeAccountingRequest: {radius.CodeAccountingResponse},
	radius.CodeCoARequest:        {radius.CodeCoAACK, radius.CodeCoANAK},
	radius.CodeDisconnectRequest: {radius.CodeDisconnectACK, radius.CodeDisconnectNAK},
}

// verify parses an answer, and reports whether it is authentic. An answer that admits a device or carries EAP must
// have a Message-Authenticator. In any other answer, that attribute is checked if it is present.
func verify(wire, request, secret []byte) (_ *radius.Packet, genuine bool) {
	p, err := radius.Parse(wire, secret)
	if err != nil || p.Identifier != request[1] || !slices.Contains(answers[radius.Code(request[0])], p.Code) ||
		!radius.IsAuthenticResponse(wire[:binary.BigEndian.Uint16(wire[2:])], request, secret) {
		return nil, false
	}
	if theirs, signed := p.Lookup(rfc2869.MessageAuthenticator_Type); signed {
		return p, hmac.Equal(theirs, signature(*p, [16]byte(request[4:])))
	}
	_, hasEAP := p.Lookup(rfc2869.EAPMessage_Type)
	return p, !hasEAP && p.Code != radius.CodeAccessAccept && p.Code != radius.CodeAccessChallenge
}

// VendorAttribute is one attribute within a Vendor-Specific.
type VendorAttribute struct {
	Vendor uint32
	Type   byte
	Value  []byte
}

// AddVendor adds a vendor's attribute, which must fit into one Vendor-Specific attribute.
func AddVendor(p *radius.Packet, vendor uint32, kind byte, value []byte) {
	if vendor == WiMAX {
		value = append([]byte{0}, value...)
	}
	p.Add(rfc2865.VendorSpecific_Type, slices.Concat(radius.NewInteger(vendor), []byte{kind, byte(2 + len(value))}, value))
}

// Vendors yields the vendor attributes that are laid out as RFC 2865 §5.26
// suggests. It skips a WiMAX attribute that is marked as continued.
func Vendors(p *radius.Packet) iter.Seq[VendorAttribute] {
	return func(yield func(VendorAttribute) bool) {
		for _, a := range p.Attributes {
			vendor, b, err := radius.VendorSpecific(a.Attribute)
			for a.Type == rfc2865.VendorSpecific_Type && err == nil && len(b) > 2 && b[1] > 2 && int(b[1]) <= len(b) {
				v, continued := VendorAttribute{vendor, b[0], b[2:b[1]]}, false
				b = b[b[1]:]
				if vendor == WiMAX {
					v.Value, continued = v.Value[1:], v.Value[0]&0x80 != 0
				}
				if !continued && !yield(v) {
					return
				}
			}
		}
	}
}
