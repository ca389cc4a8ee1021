package lab

import (
	"math/rand/v2"
	"slices"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/lab/psap"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/plane/link"
	"github.com/emsvc/emsvc/internal/sys/ether"
	"github.com/emsvc/emsvc/terminal"
)

// RawTerminal is a terminal whose every frame a scenario makes itself.
type RawTerminal struct {
	*Tap
	Offer   link.Offer
	nextHop chain.MAC
}

// RawTerminal solicits on a port.
func (p Port) RawTerminal() *RawTerminal {
	r := &RawTerminal{Tap: p.Tap()}
	r.solicit()
	return r
}

// solicit asks for an offer, and repeats that as a real terminal does. When it returns, the tap
// also holds every frame that reached the port before the offer.
func (r *RawTerminal) solicit() {
	const repeatInterval = 250 * time.Millisecond
	id := chain.ConnectionID(rand.Uint64())
	request := ether.Frame{Destination: chain.Group(), Source: r.port.Address, Frame: chain.Frame{Kind: chain.Link, Connection: id, Payload: link.Solicit{}.Encode()}}
	isOffer := func(f ether.Frame) bool { return f.Connection == id }
	var sent time.Time
	r.port.Host.site.Await(r.port.Host.Name+" gets an offer", func() bool {
		if slices.ContainsFunc(r.Frames(), isOffer) {
			return true
		}
		if time.Since(sent) >= repeatInterval {
			r.Send(request)
			sent = time.Now()
		}
		return false
	})
	answer := r.First("an offer", isOffer)
	r.Offer, r.nextHop = must(link.Decode(answer.Payload)).(link.Offer), answer.Source
}

// SetUp makes the first frame of a call to 112 that says it was handed to the node of an offer.
func SetUp(to link.Offer) chain.Frame {
	conn := connection.Dial(must(connection.NewKeys(to.SiteKey)))
	conn.HandTo(connection.Handover{Node: to.Node, Port: to.Port})
	conn.Send(connection.Message{Type: connection.Call, CallID: 1, Target: "112"})
	return conn.Flush(time.Now())[0]
}

// Address returns a frame as the puppet's node would take it.
func (p *RawTerminal) Address(f chain.Frame) ether.Frame {
	return ether.Frame{Destination: p.nextHop, Source: p.port.Address, Frame: f}
}

// SendUp gives a frame to the puppet's node.
func (p *RawTerminal) SendUp(f chain.Frame) { p.Send(p.Address(f)) }

// ExpectCallback calls back a phone that answers by itself, talks, and hangs up.
func (s *Site) ExpectCallback(phone *Phone, centre *psap.PSAP, contact string) {
	callback := must(centre.CallBack(contact, PSAPPitch))
	phone.Await(terminal.Callback)
	status := Receive(s, "an answer to the callback", callback.Outcome())
	Expect(status == 200, "the callback was answered with %d", status)
	s.AwaitAudio(callback, 10)
	ExpectVoice("the PSAP", callback.Heard(), CallerPitch)
	Must(callback.Hangup())
	reason := phone.Await(terminal.Ended).Reason
	Expect(reason == terminal.RemoteHungUp, "the callback ended as %q", reason)
}
