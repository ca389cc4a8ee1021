package diameter

import (
	"bytes"
	"encoding/binary"
	"slices"

	"github.com/fiorix/go-diameter/v4/diam"
	"github.com/fiorix/go-diameter/v4/diam/avp"
	"layeh.com/radius"
	"layeh.com/radius/rfc2865"
	"layeh.com/radius/rfc2866"
	"layeh.com/radius/rfc2868"
	"layeh.com/radius/rfc2869"
	"layeh.com/radius/rfc3162"
	"layeh.com/radius/rfc3576"
	"layeh.com/radius/rfc4072"
	"layeh.com/radius/rfc4849"
	"layeh.com/radius/rfc5580"
	"layeh.com/radius/vendors/microsoft"

	"github.com/emsvc/emsvc/internal/aaa/admission"
	"github.com/emsvc/emsvc/internal/aaa/radiusclient"
)

const (
	authorizeAuthenticate = 3 // Auth-Request-Type
	reauthenticate        = 1 // Re-Auth-Request-Type

	eapRequest, eapResponse, eapIdentity, eapHeader = 1, 2, 1, 4
	// maxPayload leaves room in a RADIUS packet for the other attributes.
	maxPayload, maxAttribute = 3000, 253

	statusAttribute, wispr = 105, 14122
	invalidEAPPacket       = 202 // Error-Cause
)

// These attributes have the same code and bytes in both protocols.
var (
	sameInRequests = []radius.Type{
		rfc2865.UserName_Type, rfc2865.NASIPAddress_Type, rfc3162.NASIPv6Address_Type, rfc2865.NASPort_Type, rfc2869.NASPortID_Type,
		rfc2865.NASPortType_Type, rfc2865.ServiceType_Type, rfc2865.FramedMTU_Type, rfc2865.State_Type, rfc2865.CalledStationID_Type,
		rfc2865.CallingStationID_Type, rfc2869.ConnectInfo_Type, rfc4072.EAPKeyName_Type,
		rfc5580.OperatorName_Type, rfc5580.LocationInformation_Type, rfc5580.LocationData_Type, rfc5580.LocationCapable_Type,
	}
	sameInAnswers = []radius.Type{
		rfc2865.UserName_Type, rfc2865.ServiceType_Type, rfc2865.FramedIPAddress_Type, rfc2865.FilterID_Type, rfc2865.FramedMTU_Type,
		rfc2865.State_Type, rfc2865.Class_Type, rfc2865.IdleTimeout_Type, rfc2869.AcctInterimInterval_Type, rfc2869.FramedPool_Type,
		rfc4072.EAPKeyName_Type, rfc5580.RequestedLocationInfo_Type,
	}
)

// toRADIUS translates a request (RFC 4072 §6.2), leaving the packet's secret unset. If the request
// is invalid, it returns a Result-Code and the code of the failed AVP instead.
func toRADIUS(m Message) (_ *radius.Packet, result, failed uint32) {
	for _, code := range []uint32{avp.SessionID, avp.OriginHost, avp.OriginRealm, EAPPayload} {
		if size := len(m.Text(code)); size == 0 {
			return nil, diam.MissingAVP, code
		} else if size > maxAttribute && code != EAPPayload {
			return nil, diam.InvalidAVPValue, code
		}
	}
	eap, _ := m.Find(0, EAPPayload)
	if len(eap) <= eapHeader || len(eap) > maxPayload || eap[0] != eapResponse || int(binary.BigEndian.Uint16(eap[2:])) != len(eap) {
		return nil, diam.InvalidAVPValue, EAPPayload
	}
	p := radius.New(radius.CodeAccessRequest, nil)
	// Package admission tells links apart by these two attributes.
	p.Add(rfc2865.NASIdentifier_Type, []byte(m.Text(avp.OriginHost)))
	p.Add(rfc2866.AcctSessionID_Type, []byte(m.Text(avp.SessionID)))
	for _, a := range m.AVP {
		if value := a.Data.Serialize(); a.VendorID == 0 && a.Code < 256 && slices.Contains(sameInRequests, radius.Type(a.Code)) {
			if len(value) == 0 && radius.Type(a.Code) == rfc4072.EAPKeyName_Type {
				value = []byte{0} // RADIUS has no empty attributes (RFC 7268 §2.2).
			}
			if len(value) > maxAttribute {
				return nil, diam.InvalidAVPValue, a.Code
			}
			p.Add(radius.Type(a.Code), value)
		}
	}
	if name := eap[eapHeader+1:]; m.Text(avp.UserName) == "" && eap[eapHeader] == eapIdentity && len(name) <= maxAttribute {
		p.Set(rfc2865.UserName_Type, name)
	}
	for part := range slices.Chunk(eap, maxAttribute) {
		p.Add(rfc2869.EAPMessage_Type, part)
	}
	const messageAuthenticator = 18
	if wire, err := p.MarshalBinary(); err != nil || len(wire)+messageAuthenticator > radius.MaxPacketLength {
		return nil, diam.InvalidAVPValue, EAPPayload
	}
	return p, 0, 0
}

// fromRADIUS translates a reply (RFC 4072 §6.2).
func fromRADIUS(reply, request *radius.Packet) (result uint32, avps []*diam.AVP) {
	if eap := joined(reply, rfc2869.EAPMessage_Type); rfc3576.ErrorCause_Get(reply) == invalidEAPPacket {
		avps = append(avps, Octets(eapReissuedPayload, eap))
	} else if eap != nil {
		avps = append(avps, Octets(EAPPayload, eap))
	}
	for _, a := range reply.Attributes {
		if slices.Contains(sameInAnswers, a.Type) {
			avps = append(avps, Octets(uint32(a.Type), []byte(a.Attribute)))
		}
	}
	timeout := uint32(rfc2865.SessionTimeout_Get(reply))
	switch {
	case reply.Code == radius.CodeAccessReject:
		return diam.AuthenticationRejected, avps
	case reply.Code == radius.CodeAccessChallenge:
		if timeout != 0 {
			avps = append(avps, Number(avp.MultiRoundTimeOut, timeout))
		}
		return diam.MultiRoundAuth, avps
	case timeout == 0:
	case rfc2865.TerminationAction_Get(reply) == rfc2865.TerminationAction_Value_RADIUSRequest:
		avps = append(avps, Number(avp.AuthorizationLifetime, timeout), Number(avp.ReAuthRequestType, reauthenticate))
	default:
		avps = append(avps, Number(avp.SessionTimeout, timeout))
	}
	if key := slices.Concat(microsoft.MSMPPERecvKey_Get(reply, request), microsoft.MSMPPESendKey_Get(reply, request)); len(key) > 0 {
		avps = append(avps, Octets(EAPMasterSessionKey, key))
	}
	return diam.Success, append(avps, profile(reply)...)
}

func joined(p *radius.Packet, kind radius.Type) (all []byte) {
	for _, a := range p.Attributes {
		if a.Type == kind {
			all = append(all, a.Attribute...)
		}
	}
	return all
}

// profile translates the VLAN, filter rules, rate limits and status of an Access-Accept.
func profile(accept *radius.Packet) (avps []*diam.AVP) {
	if _, id, err := rfc2868.TunnelPrivateGroupID_Lookup(accept); err == nil {
		_, kind := rfc2868.TunnelType_Get(accept)
		_, medium := rfc2868.TunnelMediumType_Get(accept)
		avps = append(avps, group(avp.Tunneling, Number(avp.TunnelType, uint32(kind)), Number(avp.TunnelMediumType, uint32(medium)),
			Octets(uint32(rfc2868.TunnelPrivateGroupID_Type), id)))
	}
	for rule := range bytes.SplitSeq(joined(accept, rfc4849.NASFilterRule_Type), []byte{0}) { // RFC 4849 §2
		if len(rule) > 0 {
			avps = append(avps, Octets(avp.NASFilterRule, rule))
		}
	}
	// WiMAX numbers its Diameter AVPs differently from its RADIUS attributes, so only the status, whose code is known, is passed on.
	for v := range radiusclient.Vendors(accept) {
		switch {
		case v.Vendor == wispr:
			avps = append(avps, optional(withVendor(wispr, Octets(uint32(v.Type), v.Value))))
		case v.Vendor == radiusclient.WiMAX && v.Type == statusAttribute && len(v.Value) == 4 && admission.Status(binary.BigEndian.Uint32(v.Value)).Known():
			avps = append(avps, optional(withVendor(radiusclient.WiMAX, Octets(AuthorizationStatus, v.Value))))
		}
	}
	return avps
}
