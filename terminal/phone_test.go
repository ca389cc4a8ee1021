package terminal

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/plane/link"
	"github.com/emsvc/emsvc/internal/voip/codec"
	"github.com/emsvc/emsvc/location"
)

// atOnce is too short for any timer to have rescued the step.
const atOnce = 10 * busyTick

func oneNode(t *testing.T) (*fakeNetwork, *fakePONA) {
	n, pona := newNetwork(t), newPONA(1)
	n.addNode(0, pona)
	return n, pona
}

func TestCall(t *testing.T) {
	n, pona := oneNode(t)
	n.call(atOnce)
	equal(t, "codecs", n.phone.call.codecs, []codec.Codec{codec.ALaw.Codec()})
	n.talk(atOnce)
	n.hangUp()
	id := pona.calls()[0]
	equal(t, "messages", pona.messages, []connection.Message{
		{Type: connection.Call, CallID: id, Target: "112", Formats: codec.Describe(n.phone.codecs...)},
		{Type: connection.End, CallID: id},
	})
	equal(t, "pace", n.phone.nextAdvance(n.now), idleTick)
}

func TestFullestRequestFitsTheFirstFrame(t *testing.T) {
	n, pona := oneNode(t)
	m, err := Request{
		Dial: "animal-control", Number: "+" + strings.Repeat("1", maxNumberDigits),
		Languages: slices.Repeat([]string{strings.Repeat("x", maxLanguageSize)}, 2*maxLanguages),
		Position:  location.Position{Latitude: new(48.1), Longitude: new(11.6)},
	}.message()
	if err := errors.Join(err, n.phone.dial(n.now, m)); err != nil {
		t.Fatal(err)
	}
	for range 2 { // to solicit, and to set up
		n.step()
	}
	equal(t, "up frames", n.nodes[0].upFrames, 1)
	m.Formats = codec.Describe(n.phone.codecs...)
	equal(t, "messages", pona.messages, []connection.Message{m})
}

func TestBestOfferFirst(t *testing.T) {
	n, pona := newNetwork(t), newPONA(1)
	stale, far, near := n.addNode(link.NoRank, pona), n.addNode(3, pona), n.addNode(1, pona)
	n.dial()
	event := n.await(atOnce, Calling)
	equal(t, "event", event, Event{Kind: Calling, Time: event.Time, Service: "urn:service:sos", Interface: eth0.name, Node: near.address})
	equal(t, "frames to the others", stale.upFrames+far.upFrames, 0)
}

func TestMovesOnFromASilentNode(t *testing.T) {
	for name, secret := range map[string]byte{"of the same site": 1, "of another site": 2} {
		t.Run(name, func(t *testing.T) {
			n := newNetwork(t)
			silent, working := n.addNode(0, newPONA(secret)), n.addNode(2, newPONA(1))
			silent.silent = true
			n.dial()
			equal(t, "node", n.await(pathTimeout+atOnce, Calling).Node, working.address)
			equal(t, "tried the silent one", silent.upFrames > 0, true)
			n.await(atOnce, Ringing, Answered)
			n.talk(atOnce)
		})
	}
}

func TestKeepsLookingForANetwork(t *testing.T) {
	n := newNetwork(t)
	n.dial()
	n.run(2 * lostAfter)
	n.addNode(0, newPONA(1))
	n.await(slowSolicit+atOnce, Calling, Ringing, Answered)
}

func TestPinnedSiteKey(t *testing.T) {
	n := newNetwork(t)
	other, own := n.addNode(0, newPONA(2)), n.addNode(5, newPONA(1))
	n.phone.finder.pinnedKey = new(own.pona.secret.Keys().Sealing.Key)
	own.gone = true
	n.dial()
	n.run(2 * otherSiteAfter)
	own.gone = false
	equal(t, "node", n.await(slowSolicit+atOnce, Calling).Node, own.address)
	equal(t, "frames to the other site", other.upFrames, 0)
}

func TestStrayOffersAreIgnored(t *testing.T) {
	n := newNetwork(t)
	n.dial()
	n.step()
	from, token := &fakeNode{address: chain.MAC{2}, ifindex: eth0.ifindex}, n.phone.finder.token
	payload := link.Offer{SiteKey: newPONA(1).secret.Keys().Sealing}.Encode()
	n.toPhone(from, chain.Frame{Kind: chain.Link, Connection: token + 1, Payload: payload})
	n.toPhone(from, chain.Frame{Kind: chain.Link, Connection: token, Payload: payload[:20]})
	n.toPhone(&fakeNode{address: chain.Group(), ifindex: eth0.ifindex}, chain.Frame{Kind: chain.Link, Connection: token, Payload: payload})
	equal(t, "offers", len(n.phone.finder.offers), 0)
	n.toPhone(from, chain.Frame{Kind: chain.Link, Connection: token, Payload: payload})
	equal(t, "offers", len(n.phone.finder.offers), 1)
}

func TestCallAndCallbackThroughLoss(t *testing.T) {
	for seed := range uint64(200) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			n, pona := oneNode(t)
			n.addNode(1, pona)
			n.random, n.loss = rand.New(rand.NewPCG(seed, 0)), 0.3
			id := n.call(2 * time.Second)
			n.run(10 * time.Second)
			n.talk(2 * time.Second)
			n.hangUp()
			pona.callBack(id, 7)
			n.await(2*time.Second, Callback)
			n.phone.answer(n.now)
			n.await(busyTick, Answered)
			n.run(3 * time.Second)
			var types []connection.Type
			for _, m := range pona.messages {
				types = append(types, m.Type)
			}
			equal(t, "messages", types, []connection.Type{connection.Call, connection.End, connection.Ringing, connection.Answer})
		})
	}
}

func TestCallSurvivesAMove(t *testing.T) {
	n, pona := oneNode(t)
	n.call(atOnce)
	n.nodes[0].gone = true
	next := n.addNode(1, pona)
	n.talk(callPing + 2*pathTimeout + atOnce) // the old offer is still fresh, and may be tried again
	equal(t, "node", pona.latest.Chain().Hop(0).Node, next.address)
	equal(t, "messages", len(pona.messages), 1)
	equal(t, "events", n.events, nil)
}

func TestCallIsMadeAnewAtAnotherSite(t *testing.T) {
	n, _ := oneNode(t)
	n.call(atOnce)
	n.nodes[0].gone = true
	other := n.addNode(0, newPONA(2))
	n.run(otherSiteAfter - atOnce)
	equal(t, "frames to the other site", other.upFrames, 0)
	n.talk(time.Second)
	equal(t, "calls", len(other.pona.calls()), 1)
}

func TestCallEnds(t *testing.T) {
	for sent, want := range map[connection.Reason]Reason{connection.HungUp: RemoteHungUp, connection.Unreachable: Unreachable, 99: Lost} {
		n, pona := oneNode(t)
		n.call(atOnce)
		id := pona.calls()[0]
		pona.latest.Send(connection.Message{Type: connection.End, CallID: id + 1})
		n.run(atOnce)
		equal(t, "events after another call's end", n.events, nil)
		pona.latest.Send(connection.Message{Type: connection.End, CallID: id, Reason: sent})
		equal(t, "reason", n.await(atOnce, Ended).Reason, want)
	}
}

func TestLongSilenceEndsTheCall(t *testing.T) {
	n, _ := oneNode(t)
	n.call(atOnce)
	n.nodes[0].gone = true
	n.run(lostAfter - atOnce)
	equal(t, "events", n.events, nil)
	equal(t, "reason", n.await(time.Second, Ended).Reason, Lost)
}

func TestCallback(t *testing.T) {
	for _, restarted := range []string{"nothing", "terminal", "PONA", "terminal and PONA"} {
		t.Run(restarted+" restarted", func(t *testing.T) {
			n, pona := oneNode(t)
			id := n.call(atOnce)
			n.hangUp()
			if strings.Contains(restarted, "terminal") {
				n.newPhone()
				n.phone.resume(n.saves[len(n.saves)-1])
			}
			n.run(time.Minute)
			pona.messages = nil
			if strings.Contains(restarted, "PONA") {
				pona.restart(true)
			}
			pona.callBack(id, 7)
			n.await(atOnce, Callback)
			pona.callBack(id, 7) // as a PONA does on learning of a new epoch
			n.phone.speak(make([]int16, PacketSamples))
			n.run(atOnce)
			equal(t, "audio before the answer", n.audio, nil)

			n.phone.answer(n.now)
			n.await(busyTick, Answered)
			n.talk(atOnce)
			equal(t, "messages", pona.messages, []connection.Message{
				{Type: connection.Ringing, CallID: 7},
				{Type: connection.Answer, CallID: 7, Formats: codec.Describe(n.phone.codecs...)},
			})
		})
	}
}

func TestBusy(t *testing.T) {
	n, pona := oneNode(t)
	first := n.call(atOnce)
	n.hangUp()
	n.call(atOnce)
	if err := n.phone.dial(n.now, connection.Message{}); !errors.Is(err, ErrBusy) {
		t.Fatalf("dialling in a call: got %v, want %v", err, ErrBusy)
	}
	pona.messages = nil
	pona.callBack(first, 7)
	n.run(atOnce)
	equal(t, "messages", pona.messages, []connection.Message{{Type: connection.End, CallID: 7, Reason: connection.Busy}})
	equal(t, "events", n.events, nil)
	n.talk(atOnce)
}

func TestRedialsAfterAPONARestart(t *testing.T) {
	for _, keepBindings := range []bool{true, false} {
		for seed := range uint64(20) {
			t.Run(fmt.Sprintf("bindings %v seed %d", keepBindings, seed), func(t *testing.T) {
				n, pona := oneNode(t)
				n.call(atOnce)
				n.random, n.loss = rand.New(rand.NewPCG(seed, 0)), 0.3
				pona.restart(keepBindings)
				n.run(5 * time.Second)
				equal(t, "calls", len(pona.calls()), 1)
				n.talk(time.Second)
				equal(t, "events", n.events, nil)
			})
		}
	}
}

func TestMediaGoesOnWhileARestartedPONASaysNothing(t *testing.T) {
	n, pona := oneNode(t)
	n.call(atOnce)
	call := pona.messages[0]
	pona.restart(true)
	pona.messages = []connection.Message{call} // so it takes the repeat for no new call
	n.talk(time.Second)
	n.run(atOnce)
	equal(t, "messages", pona.messages, []connection.Message{call, call})
	n.talk(atOnce)
}

func TestCallbackOutlivesAPONARestart(t *testing.T) {
	n, pona := oneNode(t)
	id := n.call(atOnce)
	n.hangUp()
	pona.callBack(id, 7)
	n.await(atOnce, Callback)
	n.run(atOnce)
	pona.restart(true)
	n.run(time.Second)
	equal(t, "messages", pona.messages, []connection.Message{{Type: connection.Ringing, CallID: 7}})

	n.phone.answer(n.now)
	n.await(busyTick, Answered)
	n.run(atOnce)
	pona.restart(true)
	n.run(time.Second)
	equal(t, "messages", pona.messages, []connection.Message{{Type: connection.Answer, CallID: 7, Target: "112", Formats: codec.Describe(n.phone.codecs...)}})
	n.talk(atOnce)
	pona.conns[id].Send(connection.Message{Type: connection.End, CallID: 7, Reason: connection.Lost})
	equal(t, "reason", n.await(atOnce, Ended).Reason, Lost)
}

func TestCallbackWindowCloses(t *testing.T) {
	n, _ := oneNode(t)
	n.call(atOnce)
	ended := n.now
	n.hangUp()
	kept := n.saves[len(n.saves)-1]
	equal(t, "expiry", kept.Expires, ended.Add(fakeWindow))

	n.now, n.saves, n.frames = kept.Expires, nil, 0
	n.run(time.Minute)
	equal(t, "saves", n.saves, []savedConnection{{Keys: kept.Keys}})
	equal(t, "frames", n.frames, 0)
}

func TestTextThatIsTypedBeforeTheAnswerArrivesOnceThroughLoss(t *testing.T) {
	n, pona := newNetwork(t), newPONA(1)
	n.addNode(0, newPONA(2)).silent = true
	n.addNode(1, pona)
	n.loss = 0.3
	sendMessage := func(text string) error {
		return n.phone.sendMessage(connection.Message{Type: connection.Text, Text: text})
	}
	equal(t, "without a call", errors.Is(sendMessage("x"), ErrNoCall), true)
	n.dial()
	equal(t, "error", sendMessage("cannot "), nil)
	n.await(10*time.Second, Calling, Ringing, Answered)
	equal(t, "error", sendMessage("speak"), nil)
	n.phone.hangup(n.now)
	n.run(10 * time.Second)
	var text string
	for _, m := range pona.messages {
		text += m.Text
	}
	equal(t, "text", text, "cannot speak")
	equal(t, "last", pona.messages[len(pona.messages)-1].Type, connection.End)
}
