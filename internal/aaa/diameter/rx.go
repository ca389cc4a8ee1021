package diameter

import (
	"context"
	"net/netip"
	"strings"

	"github.com/fiorix/go-diameter/v4/diam"
	"github.com/fiorix/go-diameter/v4/diam/avp"

	"github.com/emsvc/emsvc/chain"
)

// AVPs of 3GPP TS 29.214 §5.3. Reservation-Priority is ETSI's, though the library has it as 3GPP's.
const (
	ServiceURN                                      = 525
	mediaComponent, mediaComponentNumber, mediaType = 517, 518, 520
	reservationPriority, highestPriority            = 458, 15

	audio, byNAI, byMAC, logout = 0, 3, 1, 1
)

// Call is what a policy server is told of one.
type Call struct {
	Service  string // a URN
	Terminal chain.MAC
	// These are known only from an emergency entry, and may be empty.
	Subscriber string
	Address    netip.Addr
}

// Prioritise asks for a call's priority, and releases it once over is closed. It takes that long.
func (n *Node) Prioritise(call Call, over <-chan struct{}) {
	ctx, session := context.Background(), n.NewSession() // an answer is worth waiting for after a short call too
	request := n.Request(Rx, diam.AA, session, n.PCRFRealm, n.PCRFHost).With(
		of(TGPP, Octets(ServiceURN, strings.TrimPrefix(call.Service, "urn:service:"))),
		optional(of(etsi, Number(reservationPriority, highestPriority))),
		of(TGPP, group(mediaComponent, of(TGPP, Number(mediaComponentNumber, 1)), of(TGPP, Number(mediaType, audio)))),
		optional(group(avp.UserEquipmentInfo, optional(Number(avp.UserEquipmentInfoType, byMAC)), optional(Octets(avp.UserEquipmentInfoValue, call.Terminal[:])))),
	)
	if call.Subscriber != "" {
		request.With(group(avp.SubscriptionID, Number(avp.SubscriptionIDType, byNAI), Octets(avp.SubscriptionIDData, call.Subscriber)))
	}
	if call.Address.Is4() {
		request.With(Octets(avp.FramedIPAddress, call.Address.AsSlice()))
	}
	server := n.PCRFHost
	switch answer, err := n.Ask(ctx, request); {
	case err != nil: // it may have been granted all the same
		n.Note(Trouble, "a call has no priority from the policy server: "+err.Error())
	case answer.Result() != diam.Success:
		n.Note(Trouble, "the policy server has refused a call priority, or cannot be reached")
		return
	default:
		server = answer.Text(avp.OriginHost)
		n.Note(Prioritised, "")
	}
	<-over
	release := n.Request(Rx, diam.SessionTermination, session, n.PCRFRealm, server).With(Number(avp.TerminationCause, logout))
	if err := n.expect(ctx, release, diam.Success, diam.UnknownSessionID); err != nil {
		n.Note(Trouble, "a call's priority could not be released: "+err.Error())
	}
}

// ServeRx acknowledges what a policy server says of a session. Nothing that it says ends a call.
func (n *Node) ServeRx(m Message) Message {
	if m.Is(Rx, diam.ReAuth) || m.Is(Rx, diam.AbortSession) {
		return n.Answer(m, diam.Success)
	}
	return n.Answer(m, diam.CommandUnsupported)
}
