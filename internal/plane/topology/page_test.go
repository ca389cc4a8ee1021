package topology

import (
	"encoding/binary"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/plane/link"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
)

func caller(number int) (keys connection.Keys) {
	binary.BigEndian.PutUint64(keys.Encapsulated[:], uint64(number))
	keys.Secret = keys.Encapsulated
	return keys
}

func names(page link.Page, number int) bool {
	return slices.Contains(page.Tags[:], caller(number).PageTag(page.Nonce()))
}

func signedPage(by *sitekey.Secret, counter uint64) link.Page {
	page := link.Page{Origin: outsiderAddress, Sequence: 1, Counter: counter}
	page.Sign(by.Signer)
	return page
}

func (n *node) page(numbers ...int) {
	if n.router != nil {
		for _, number := range numbers {
			n.router.Page(caller(number))
		}
		n.step()
	}
}

func (w *world) onPage(f func(from *simPort, vlan uint16, page link.Page)) {
	kind := link.Page{}.Encode()[0]
	w.onSend = func(from *simPort, frame Frame) {
		if frame.Payload[0] == kind {
			m, _ := link.Decode(frame.Payload)
			page, _ := m.(link.Page)
			f(from, frame.To.VLAN, page)
		}
	}
}

// pagesAt collects what a terminal on a new port of a node hears.
func (w *world) pagesAt(n *node) *[]link.Page {
	socket, pages := n.plug(chain.MediumEthernet), new([]link.Page)
	w.onPage(func(from *simPort, _ uint16, page link.Page) {
		if from == socket {
			*pages = append(*pages, page)
		}
	})
	return pages
}

func TestPageGoesWhereItWasNotHeard(t *testing.T) {
	withAndWithoutKeys(t, func(t *testing.T, w *world) {
		pona, relay, mesh, other := w.pona(), w.relay(), w.relay(), w.pona()
		w.jitter = 1 // so that the untagged copy comes first
		trunk := w.wire(pona, relay).ends[1]
		trunk.VLANs = []uint16{7}
		relay.router.SetPort(trunk.Port)
		w.join(w.radio(relay, mesh).ends[1], other.plug(chain.MediumMesh))
		w.run(settle)
		var sent []string
		w.onPage(func(from *simPort, vlan uint16, _ link.Page) {
			sent = append(sent, fmt.Sprintf("%d/%d.%d", from.node.number, from.Number, vlan))
		})
		pona.page(1)
		w.run(time.Second)
		// Node, port and VLAN. The relay leaves out the VLAN that it first heard the page on.
		sent = slices.DeleteFunc(sent, func(s string) bool { return strings.HasPrefix(s, "0/") })
		if want := []string{"1/1.7", "1/2.0", "2/1.0", "3/1.0"}; !slices.Equal(sent, want) {
			t.Errorf("sent %v, want %v", sent, want)
		}
	})
}

func TestPagesTakeTurnsAtAFixedRate(t *testing.T) {
	w, pona, relay, _ := pair(t)
	pages, callers := w.pagesAt(relay), make([]int, 300)
	for i := range callers {
		callers[i] = i
	}
	w.every(500*ms, func() { pona.page(callers...) })
	w.run(10 * time.Second)
	if len(*pages) > 40 || len(*pages) < 35 {
		t.Errorf("%d pages in 10 s", len(*pages))
	}
	for _, number := range callers {
		others := slices.DeleteFunc(slices.Clone(*pages), func(p link.Page) bool { return names(p, number) })
		if turns := len(*pages) - len(others); turns < 5 || turns > 7 {
			t.Errorf("terminal %d had %d turns", number, turns)
		}
	}
}

func TestPageQueueIsBounded(t *testing.T) {
	_, pona, _, _ := pair(t)
	for number := range MaxPageQueue + 1 {
		pona.router.Page(caller(number))
		pona.router.Page(caller(0))
	}
	pona.wantCounts(Counts{ExcessPage: 1})
}

func TestPagesShareNoTagAndSurviveRestarts(t *testing.T) {
	w, pona, relay, _ := pair(t)
	pages, disk := w.pagesAt(relay), pona.disk
	for _, memory := range []Memory{disk, disk, {}} { // saved, not saved in time, and lost
		pona.disk = memory
		pona.start()
		w.run(time.Second)
		pona.page(1)
		w.run(time.Second)
	}
	tags := map[[8]byte]bool{}
	for _, page := range *pages {
		for _, tag := range page.Tags {
			tags[tag] = true
		}
		if !names(page, 1) || names(page, 2) {
			t.Errorf("the wrong terminal is named in %+v", page)
		}
	}
	if len(tags) != 3*link.PageTags {
		t.Errorf("%d different tags in %d pages", len(tags), len(*pages))
	}
}

func TestOnlyNewGenuinePagesArePassedOn(t *testing.T) {
	withAndWithoutKeys(t, func(t *testing.T, w *world) {
		relay := w.relay()
		w.wire(w.pona(), relay)
		edge, pages := relay.plug(chain.MediumEthernet), w.pagesAt(relay)
		w.run(time.Second)
		genuine, altered := signedPage(ourSite, 5), signedPage(ourSite, 9)
		altered.Tags[0][0]++
		for _, page := range []link.Page{signedPage(anotherSite, 9), altered, genuine, genuine, signedPage(ourSite, 4)} {
			edge.inject(outsiderAddress, page)
		}
		relay.wantCounts(Counts{FalsePage: 2, StalePage: 1})
		if !slices.Equal(*pages, []link.Page{genuine}) {
			t.Errorf("%d pages were passed on", len(*pages))
		}
		for counter := range uint64(pageBurst) {
			edge.inject(outsiderAddress, signedPage(ourSite, 6+counter))
		}
		relay.wantCounts(Counts{FalsePage: 2, StalePage: 1, ExcessPage: 1})
	})
}

func TestPagesUnderLossAndChurn(t *testing.T) {
	for seed := range min(*seeds, 10) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			w := newWorld(t, seed)
			w.enrolled = seed%2 == 0
			w.mesh(4, 4, 2)
			type sending struct {
				daemon *Router
				port   uint16
				nonce  string
			}
			pona, sent, heard := w.nodes[slices.IndexFunc(w.nodes, (*node).isPONA)], map[sending]bool{}, map[*node]bool{}
			w.onPage(func(from *simPort, _ uint16, page link.Page) {
				s := sending{from.node.router, from.Number, string(page.Nonce())}
				if sent[s] {
					t.Fatalf("%v sent a page twice", from.node)
				}
				sent[s], heard[from.node] = true, true
			})
			w.every(500*ms, func() { pona.page(1) })
			w.churn(10*time.Second, 300*ms)
			clear(heard)
			w.converge("the last repair", 3*time.Second, func() *node {
				for n := range heard {
					if at := slices.IndexFunc(n.adjacent(), func(other *node) bool { return !heard[other] }); at >= 0 {
						return n.adjacent()[at]
					}
				}
				if !heard[pona] {
					return pona
				}
				return nil
			})
		})
	}
}
