package admission

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"time"

	"layeh.com/radius"
	"layeh.com/radius/rfc2865"
	"layeh.com/radius/rfc2866"
	"layeh.com/radius/rfc2868"
	"layeh.com/radius/rfc2869"
	"layeh.com/radius/rfc3576"

	"github.com/emsvc/emsvc/internal/aaa/radiusclient"
)

// Attributes of WiMAX and of WISPr, numbered as in FreeRADIUS's dictionaries.
const (
	sessionContinue, beginningOfSession, hotlineIndicator, packetFlow = 21, 22, 24, 28
	flowID, serviceProfile                                            = 1, 3 // within packetFlow
	wispr, maxUp, maxDown                                             = 14122, 7, 8
)

// endSession asks an access point to end a device's emergency access.
func (s *Service) endSession(ctx context.Context, session Session) error {
	switch {
	case session.Normal != nil:
		return s.restore(ctx, session)
	case session.DiameterRealm != "":
		return s.options.EndByDiameter(ctx, session)
	case session.Status == Authorised:
		// A timeout with this Termination-Action keeps the link up while the device re-authenticates (RFC 3580 §3.17).
		p := session.packet(radius.CodeCoARequest)
		p.Add(rfc2865.SessionTimeout_Type, radius.NewInteger(1))
		p.Add(rfc2865.TerminationAction_Type, radius.NewInteger(uint32(rfc2865.TerminationAction_Value_RADIUSRequest)))
		if err := s.sendRequest(ctx, session, p); !errors.Is(err, errDeclined) {
			return err
		}
	}
	return s.sendRequest(ctx, session, session.packet(radius.CodeDisconnectRequest))
}

// restore gives a subscriber's normal profile back, with a change of authorisation (CoA). An access point that uses
// Diameter, or declines the CoA, needs none: it applies the answer to the re-authentication.
func (s *Service) restore(ctx context.Context, session Session) (err error) {
	if session.DiameterRealm == "" {
		p := session.packet(radius.CodeCoARequest)
		session.Normal.addTo(p)
		err = s.sendRequest(ctx, session, p)
		if errors.Is(err, errDeclined) {
			err = nil
		}
	}
	if session.Tries == 1 { // On a retry, a second Stop would close the new record.
		err = errors.Join(err, s.restartAccounting(ctx, session))
	}
	return err
}

func (s Session) packet(code radius.Code) *radius.Packet {
	p := radius.New(code, nil)
	addText(p, rfc2865.CallingStationID_Type, strings.ToUpper(strings.ReplaceAll(s.Station.String(), ":", "-"))) // RFC 3580 §3.21
	addText(p, rfc2865.NASIdentifier_Type, s.NASName)
	addText(p, rfc2866.AcctSessionID_Type, s.ID)
	p.Add(rfc2869.EventTimestamp_Type, radius.NewInteger(uint32(time.Now().Unix())))
	return p
}

func addText(p *radius.Packet, kind radius.Type, text string) {
	if text != "" {
		p.Add(kind, radius.Attribute(text))
	}
}

// addTo adds the profile's attributes to a packet. The absence of a hot-line indicator among them is what lifts the restriction.
func (own *Profile) addTo(p *radius.Packet) {
	const vlan, ieee802 = 13, 6 // RFC 3580 §3.31
	if own.VLAN != "" {
		p.Add(rfc2868.TunnelType_Type, radius.NewInteger(vlan))
		p.Add(rfc2868.TunnelMediumType_Type, radius.NewInteger(ieee802))
		addText(p, rfc2868.TunnelPrivateGroupID_Type, own.VLAN)
	}
	addText(p, rfc2865.FilterID_Type, own.FilterID)
	if own.Timeout != 0 {
		p.Add(rfc2865.SessionTimeout_Type, radius.NewInteger(own.Timeout))
	}
	for kind, rate := range map[byte]uint32{maxUp: own.Up, maxDown: own.Down} {
		if rate != 0 {
			radiusclient.AddVendor(p, wispr, kind, radius.NewInteger(rate))
		}
	}
	if own.QoSProfile != 0 {
		radiusclient.AddVendor(p, radiusclient.WiMAX, packetFlow, binary.BigEndian.AppendUint32([]byte{flowID, 4, 0, 1, serviceProfile, 6}, own.QoSProfile))
	}
}

var errDeclined = errors.New("declined")

// sendRequest sends an RFC 5176 request to a session's access point. An answer that the session no longer exists counts as success.
func (s *Service) sendRequest(ctx context.Context, session Session, p *radius.Packet) error {
	nas, known := s.config.nasAt(session.NAS)
	if !known {
		return fmt.Errorf("no [admission.nas.NAME] table has the access point %s", session.NAS)
	}
	reply, err := exchange(ctx, netip.AddrPortFrom(session.NAS, nas.Port), nas.SecretFile, p)
	if err != nil || reply.Code == radius.CodeCoAACK || reply.Code == radius.CodeDisconnectACK {
		return err
	}
	if cause := rfc3576.ErrorCause_Get(reply); cause != rfc3576.ErrorCause_Value_SessionContextNotFound {
		return fmt.Errorf("%s has %w a %s: %s", session.NAS, errDeclined, p.Code, cause)
	}
	return nil
}

func exchange(ctx context.Context, to netip.AddrPort, secretFile string, p *radius.Packet) (_ *radius.Packet, err error) {
	const timeout = 3 * time.Second
	p.Secret, err = ReadSecret(secretFile)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	return radiusclient.Exchange(ctx, to, p)
}

// restartAccounting closes the emergency accounting record and opens a normal one, for access points that do not do so themselves.
func (s *Service) restartAccounting(ctx context.Context, session Session) error {
	server := s.config.RADIUS
	if !server.Accounting.IsValid() || session.ID == "" {
		return nil
	}
	record := func(kind rfc2866.AcctStatusType, user string) *radius.Packet {
		p := session.packet(radius.CodeAccountingRequest)
		p.Add(rfc2866.AcctStatusType_Type, radius.NewInteger(uint32(kind)))
		addText(p, rfc2865.UserName_Type, user)
		if session.NAS.Is4() {
			p.Add(rfc2865.NASIPAddress_Type, session.NAS.AsSlice())
		}
		return p
	}
	stop, start := record(rfc2866.AcctStatusType_Value_Stop, session.Outer), record(rfc2866.AcctStatusType_Value_Start, session.Normal.User)
	stop.Add(rfc2866.AcctSessionTime_Type, radius.NewInteger(uint32(time.Since(session.Entered).Seconds())))
	radiusclient.AddVendor(stop, radiusclient.WiMAX, hotlineIndicator, []byte("emergency"))
	radiusclient.AddVendor(stop, radiusclient.WiMAX, sessionContinue, radius.NewInteger(1))
	radiusclient.AddVendor(start, radiusclient.WiMAX, beginningOfSession, radius.NewInteger(0))
	for _, p := range []*radius.Packet{stop, start} {
		if _, err := exchange(ctx, server.Accounting, server.SecretFile, p); err != nil {
			return err
		}
	}
	return nil
}
