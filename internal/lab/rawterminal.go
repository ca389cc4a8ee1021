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

// RawTerminal is a terminal without sos: the scenario builds each of its frames.
type RawTerminal struct {
	*Tap
	Offer   link.Offer
	nextHop chain.MAC
}

// RawTerminal creates such a terminal on a port, and waits until a node has sent it an offer.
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

// SetUp builds the first frame of a call to 112. The frame names the node and port of an offer as its first hop.
func SetUp(to link.Offer) chain.Frame {
	conn := connection.Dial(must(connection.NewKeys(to.SiteKey)))
	conn.HandTo(connection.Handover{Node: to.Node, Port: to.Port})
	conn.Send(connection.Message{Type: connection.Call, CallID: 1, Target: "112"})
	return conn.Flush(time.Now())[0]
}

// Address puts a frame in an Ethernet header from the terminal to the node that made the offer.
func (r *RawTerminal) Address(f chain.Frame) ether.Frame {
	return ether.Frame{Destination: r.nextHop, Source: r.port.Address, Frame: f}
}

// SendUp sends a frame to the node that made the offer.
func (r *RawTerminal) SendUp(f chain.Frame) { r.Send(r.Address(f)) }

// ExpectCallback calls back a phone that answers automatically, checks the caller's audio, and hangs up.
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
