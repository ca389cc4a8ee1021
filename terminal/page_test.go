package terminal

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/plane/link"
)

func (n *fakeNetwork) page(from *fakeNode, keys connection.Keys, counter uint64) {
	page := link.Page{Origin: chain.MAC{2, 9}, Counter: counter}
	page.Tags[counter%link.PageTags] = keys.PageTag(page.Nonce())
	n.toPhone(from, chain.Frame{Kind: chain.Link, Payload: page.Encode()})
}

func TestPageFindsATerminalThatHasMovedUnawares(t *testing.T) {
	for loss, limit := range map[float64]time.Duration{0: 3 * busyTick, 0.3: 5 * time.Second} {
		for seed := range uint64(50) {
			t.Run(fmt.Sprint(loss, " seed ", seed), func(t *testing.T) {
				n, pona := oneNode(t)
				id := n.call(atOnce)
				n.hangUp()
				n.nodes[0].gone = true
				next := n.addNode(1, pona)
				if seed%2 == 1 {
					pona.restart(true)
				}
				n.random, n.loss = rand.New(rand.NewPCG(seed, 0)), loss
				for step := range uint64(limit / busyTick) {
					if step%50 == 0 {
						n.page(next, pona.conns[id].Keys(), step)
					}
					n.step()
				}
				equal(t, "node", pona.conns[id].Chain().Hop(0).Node, next.address)
				pona.callBack(id, 7)
				n.await(2*time.Second, Callback)
			})
		}
	}
}

func TestOnlyNewPagesForThisTerminalAreAnswered(t *testing.T) {
	n, pona := oneNode(t)
	keys, node := pona.conns[n.call(atOnce)].Keys(), n.nodes[0]
	n.hangUp()
	sent := func(page func(step uint64)) int {
		n.frames = 0
		for step := range uint64(time.Second / busyTick) {
			page(step)
			n.step()
		}
		return n.frames
	}
	const solicitAndPing = 2
	equal(t, "for another's", sent(func(step uint64) { n.page(node, connection.Keys{}, step) }), 0)
	equal(t, "on another interface", sent(func(step uint64) { n.page(&fakeNode{ifindex: 9}, keys, step) }), 0)
	equal(t, "for copies of one", sent(func(uint64) { n.page(node, keys, 100) }), solicitAndPing)
	equal(t, "for older ones", sent(func(step uint64) { n.page(node, keys, step) }), 0)
	equal(t, "for a flood of new ones", sent(func(step uint64) { n.page(node, keys, 200+step) }), solicitAndPing*int(time.Second/pageGap))
}
