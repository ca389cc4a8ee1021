package diameter

import (
	"context"
	"net/netip"
	"strings"

	"github.com/fiorix/go-diameter/v4/diam"
	"github.com/fiorix/go-diameter/v4/diam/avp"

	"github.com/emsvc/emsvc/chain"
)

// These are AVPs of 3GPP TS 29.214 §5.3, and their values. Reservation-Priority is ETSI's, although the library lists it as 3GPP's.
const (
	ServiceURN                                      = 525
	mediaComponent, mediaComponentNumber, mediaType = 517, 518, 520
	reservationPriority, highestPriority            = 458, 15

	audio, byNAI, byMAC, logout = 0, 3, 1, 1
)

// Call is what the policy server is told about a call.
type Call struct {
	Service  string // a URN
	Terminal chain.MAC
	// These are known only if the terminal has an emergency session, and may be empty.
	Subscriber string
	Address    netip.Addr
}

// Prioritise requests priority for a call, and releases it once over is closed. It blocks until then, so it needs a goroutine of its own.
func (n *Node) Prioritise(call Call, over <-chan struct{}) {
	ctx, session := context.Background(), n.NewSession() // The answer is awaited even if the call has already ended.
	request := n.Request(Rx, diam.AA, session, n.PCRFRealm, n.PCRFHost).With(
		withVendor(TGPP, Octets(ServiceURN, strings.TrimPrefix(call.Service, "urn:service:"))),
		optional(withVendor(etsi, Number(reservationPriority, highestPriority))),
		withVendor(TGPP, group(mediaComponent, withVendor(TGPP, Number(mediaComponentNumber, 1)), withVendor(TGPP, Number(mediaType, audio)))),
		optional(group(avp.UserEquipmentInfo, optional(Number(avp.UserEquipmentInfoType, byMAC)), optional(Octets(avp.UserEquipmentInfoValue, call.Terminal[:])))),
	)
	if call.Subscriber != "" {
		request.With(group(avp.SubscriptionID, Number(avp.SubscriptionIDType, byNAI), Octets(avp.SubscriptionIDData, call.Subscriber)))
	}
	if call.Address.Is4() {
		request.With(Octets(avp.FramedIPAddress, call.Address.AsSlice()))
	}
	server := n.PCRFHost
	answer, err := n.Ask(ctx, request)
	switch {
	case err != nil: // The priority may have been granted all the same, so it is still released below.
		n.Note(Trouble, "a call has no priority from the policy server: "+err.Error()+"; check the Diameter peers and diameter.pcrf_realm")
	case answer.Result() != diam.Success:
		n.Note(Trouble, "the policy server has refused a call priority, or cannot be reached: check its log and diameter.pcrf_realm")
		return
	default:
		server = answer.Text(avp.OriginHost)
		n.Note(Prioritised, "")
	}
	<-over
	release := n.Request(Rx, diam.SessionTermination, session, n.PCRFRealm, server).With(Number(avp.TerminationCause, logout))
	if err := n.expect(ctx, release, diam.Success, diam.UnknownSessionID); err != nil {
		n.Note(Trouble, "a call's priority could not be released: "+err.Error()+"; check the policy server for a leftover session")
	}
}

// ServeRx acknowledges a policy server's requests about a session. None of them ends a call.
func (n *Node) ServeRx(m Message) Message {
	if m.Is(Rx, diam.ReAuth) || m.Is(Rx, diam.AbortSession) {
		return n.Answer(m, diam.Success)
	}
	return n.Answer(m, diam.CommandUnsupported)
}
