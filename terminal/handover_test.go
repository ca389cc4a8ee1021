package terminal

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/voip/codec"
)

const packetTime = 20 * time.Millisecond

// twoLinks is a call over wlan0, with eth0 standing by.
func twoLinks(t *testing.T) (n *fakeNetwork, wifi, wired *fakeNode) {
	n, pona := newNetwork(t), newPONA(1)
	wifi, wired = n.addNode(1, pona), n.addNode(2, pona)
	wifi.ifindex = wlan0.ifindex
	n.phone.relink(n.now, []netInterface{eth0, wlan0})
	n.call(atOnce)
	return n, wifi, wired
}

// converse has the PONA speak for a while, and returns how much of that the phone missed.
func (n *fakeNetwork) converse(d time.Duration) (missed time.Duration) {
	n.audio = nil
	for range d / packetTime {
		n.nodes[0].pona.latest.SendMedia(codec.AudioStream, n.voice.Encode(codec.ALaw, make([]int16, PacketSamples)))
		n.run(packetTime)
	}
	return d - time.Duration(len(n.audio))*packetTime
}

func TestHandover(t *testing.T) {
	for name, test := range map[string]struct {
		event   func(n *fakeNetwork, wifi, wired *fakeNode) (to *fakeNode)
		silence time.Duration
	}{
		"carrier lost": {func(n *fakeNetwork, wifi, wired *fakeNode) *fakeNode {
			wifi.gone = true
			n.phone.relink(n.now, []netInterface{eth0})
			return wired
		}, packetTime},
		"node dies": {func(_ *fakeNetwork, wifi, wired *fakeNode) *fakeNode {
			wifi.gone = true
			return wired
		}, 4 * packetTime},
		"path fails above the node": {func(_ *fakeNetwork, wifi, wired *fakeNode) *fakeNode {
			wifi.silent = true
			return wired
		}, 4 * packetTime},
		"roam that is not reported": {func(n *fakeNetwork, wifi, wired *fakeNode) *fakeNode {
			next := n.addNode(1, wifi.pona)
			wifi.gone, wired.gone, next.ifindex = true, true, wlan0.ifindex
			return next
		}, 4 * packetTime},
		"roam": {func(n *fakeNetwork, wifi, wired *fakeNode) *fakeNode {
			next, roamed := n.addNode(1, wifi.pona), wlan0
			wifi.gone, wired.gone, next.ifindex, roamed.linkEpoch = true, true, wlan0.ifindex, 1
			n.phone.relink(n.now, []netInterface{roamed})
			return next
		}, 2 * packetTime},
	} {
		t.Run(name, func(t *testing.T) {
			n, wifi, wired := twoLinks(t)
			equal(t, "silence before", n.converse(2*offerLifetime), 0)
			to := test.event(n, wifi, wired)
			if silence := n.converse(time.Second); silence > test.silence {
				t.Errorf("%v of silence, want at most %v", silence, test.silence)
			}
			equal(t, "moves", len(n.moves), 1)
			equal(t, "node", n.moves[0].Node, to.address)
			equal(t, "messages", len(wifi.pona.messages), 1)
		})
	}
}

func TestHeldCallMovesOnlyWhenItsPathFails(t *testing.T) {
	n, wifi, wired := twoLinks(t)
	n.converse(time.Second)
	n.frames = 0
	n.run(time.Minute)
	equal(t, "frames to the standby", wired.upFrames, 0)
	if perSecond := n.frames / 60; perSecond > 7 {
		t.Errorf("%d frames a second", perSecond)
	}
	wifi.silent = true
	n.run(callPing + answerGap + answerHoldTime + 2*minLead)
	equal(t, "moves", len(n.moves), 1)
}

func TestLossyLinksHardlyFlap(t *testing.T) {
	const calls = 20 // of a minute's talk and a minute's hold
	for loss, most := range map[float64]int{0.1: 2, 0.3: calls} {
		moves := 0
		for seed := range uint64(calls) {
			n, _, _ := twoLinks(t)
			n.random, n.loss = rand.New(rand.NewPCG(seed, 0)), loss
			n.converse(time.Minute)
			n.run(time.Minute)
			moves += len(n.moves)
		}
		t.Logf("%d moves at a loss of %v", moves, loss)
		if moves > most {
			t.Errorf("want at most %d", most)
		}
	}
}

func TestNewAddress(t *testing.T) {
	n, pona := oneNode(t)
	n.call(atOnce)
	change := func(address chain.MAC) {
		changed := eth0
		changed.address = address
		n.phone.relink(n.now.Add(time.Millisecond), []netInterface{changed})
		n.run(2 * busyTick)
		equal(t, "source", pona.latest.Chain().Hop(0).Source, address)
	}
	change(chain.MAC{2, 1})
	n.talk(atOnce)
	n.hangUp()
	change(chain.MAC{2, 2})
	equal(t, "moves", n.moves, nil)
}

func TestIdleLineFollowsALinkThatComesUp(t *testing.T) {
	for _, between := range [][]netInterface{nil, {eth0}} {
		n, pona := oneNode(t)
		n.call(atOnce)
		n.hangUp()
		n.nodes[0].gone = true
		n.phone.relink(n.now, between)
		n.run(time.Minute)
		next := n.addNode(1, pona)
		next.ifindex = wlan0.ifindex
		n.phone.relink(n.now, append(between, wlan0))
		n.run(3 * busyTick)
		equal(t, "node", pona.latest.Chain().Hop(0).Node, next.address)
	}
}
