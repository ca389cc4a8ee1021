package sipphone

import (
	"errors"

	"github.com/emsvc/emsvc/internal/gateway"
	"github.com/emsvc/emsvc/sip"
)

// incoming is a phone's INVITE, as a [gateway.Incoming].
type incoming struct {
	front  *Front
	invite *sip.Incoming
	media  *media
}

func (in *incoming) OpenMedia(call *gateway.Call) (gateway.Media, error) {
	m, err := in.front.openMedia(call, call.Caller().Peer.Addr(), true)
	if err != nil {
		return nil, err
	}
	if offer := in.invite.Offer(); offer != nil && !m.bridge.CanAnswer(offer) {
		m.Close()
		in.invite.Refuse(sip.NotAcceptable)
		return nil, errors.New("a call was refused because its phone offered neither G.711 nor text: " + in.invite.Source.String() + "; enable PCMU or PCMA on that phone")
	}
	in.media = m
	return m, nil
}

func (in *incoming) Proceed() error {
	call := in.media.call
	return in.invite.TakeUp(psapIdentity(call.Caller()), in.media, fromPhone{call})
}

func (in *incoming) Ring()                      { in.invite.Ring() }
func (in *incoming) StartEarlyMedia()           { in.invite.Play() }
func (in *incoming) Cancelled() <-chan struct{} { return in.invite.Cancelled() }

func (in *incoming) Answer() (gateway.Dialog, error) {
	dialog, err := in.invite.Answer()
	if err != nil {
		return nil, err
	}
	return dialog, nil
}
