package diameter

import (
	"context"
	"errors"
	"time"

	"github.com/fiorix/go-diameter/v4/diam"
	"github.com/fiorix/go-diameter/v4/diam/avp"
	"layeh.com/radius"

	"github.com/emsvc/emsvc/internal/aaa/admission"
	"github.com/emsvc/emsvc/internal/aaa/radiusclient"
)

// Gateway translates Diameter EAP to RADIUS, so that one server and one policy answer both protocols. It keeps no
// state between the rounds of EAP, because the access point returns the server's State attribute.
type Gateway struct {
	*Node
	RADIUS   admission.RADIUSConfig
	Sessions *admission.Service
}

// ServeEAP answers a request of the EAP application.
func (g Gateway) ServeEAP(ctx context.Context, m Message) Message {
	switch m.Header.CommandCode {
	case CommandEAP:
		return g.authenticate(ctx, m)
	case diam.SessionTermination:
		g.Sessions.LeftDiameter(m.Text(avp.OriginHost), m.Text(avp.SessionID))
		return g.Answer(m, diam.Success)
	}
	return g.Answer(m, diam.CommandUnsupported)
}

func (g Gateway) authenticate(ctx context.Context, m Message) Message {
	const radiusTimeout = 25 * time.Second // The server may be waiting for a home server.
	answer := func(result uint32) Message {
		return g.Answer(m, result).With(Number(avp.AuthApplicationID, EAP), Number(avp.AuthRequestType, authorizeAuthenticate))
	}
	if payload, found := m.Find(0, EAPPayload); found && len(payload) == 0 { // An empty payload asks the server to start EAP.
		return answer(diam.MultiRoundAuth).With(Octets(EAPPayload, []byte{eapRequest, 0, 0, eapHeader + 1, eapIdentity}))
	}
	request, result, failed := toRADIUS(m)
	if request == nil {
		g.Note(Malformed, "")
		return answer(result).With(group(avp.FailedAVP, Octets(failed, m.Text(failed))))
	}
	reply, err := g.exchange(ctx, request, radiusTimeout)
	if errors.Is(err, radiusclient.ErrForged) {
		g.Note(Malformed, "")
	}
	if err != nil {
		g.Note(Trouble, "Diameter EAP cannot be answered: "+err.Error()+"; check FreeRADIUS and [admission.radius]")
		return g.Answer(m, diam.UnableToDeliver)
	}
	g.Note(Translated, "")
	result, avps := fromRADIUS(reply, request)
	if station, known := admission.ParseStation(m.Text(avp.CallingStationID)); known && result == diam.Success {
		g.Sessions.ViaDiameter(station, m.Text(avp.SessionID), m.Text(avp.OriginRealm))
	}
	return answer(result).With(avps...)
}

func (g Gateway) exchange(ctx context.Context, request *radius.Packet, limit time.Duration) (_ *radius.Packet, err error) {
	request.Secret, err = admission.ReadSecret(g.RADIUS.SecretFile)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	return radiusclient.Exchange(ctx, g.RADIUS.Server, request)
}

// End ends an emergency session. It asks the access point to re-authenticate a subscriber, and to disconnect anybody else.
func (n *Node) End(ctx context.Context, s admission.Session) error {
	if n == nil {
		return errors.New("its access point speaks Diameter, which is no longer configured")
	}
	request := n.Request(EAP, diam.AbortSession, s.ID, s.DiameterRealm, s.NASName)
	if s.Status == admission.Authorised {
		request = n.Request(EAP, diam.ReAuth, s.ID, s.DiameterRealm, s.NASName).With(Number(avp.ReAuthRequestType, reauthenticate))
	}
	return n.expect(ctx, request, diam.Success, diam.LimitedSuccess, diam.UnknownSessionID)
}
