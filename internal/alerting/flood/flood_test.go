package flood

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/emsvc/emsvc/internal/alerting/bulletin"
	"github.com/emsvc/emsvc/internal/plane/link"
)

const second = time.Second

func TestARelayOutsideTheAreaPassesItOnAndMayMoveIntoIt(t *testing.T) {
	w := newWorld(t, 0)
	pona := w.pona(ours)
	outside := pona.relay()
	inside, unplaced := outside.relay(), outside.relay()
	far, near, anywhere := outside.terminal(nil), inside.terminal(pin(ours, 1)), unplaced.terminal(nil)
	outside.moveTo(albany)
	inside.moveTo(boulder)
	a := w.alert("a", 10_000)
	a.Area = around(boulder)
	pona.publish(a)
	near.expect(second/4, a)
	anywhere.expect(0, a)
	far.expect(2 * second)
	outside.moveTo(boulder)
	inside.moveTo(albany)
	far.expect(second/4, a)
	near.expect(0)
}

func TestTheChangeCounter(t *testing.T) {
	w := newWorld(t, 0)
	pona := w.pona(ours)
	relay := pona.relay()
	phone := relay.terminal(nil)
	var announced uint8
	w.observe = func(f flight) {
		if m, _ := link.Decode(f.Payload); f.to == phone && f.To.Address != phone.address {
			announced = m.(link.Notice).Counter
		}
	}
	expect := func(want int, all ...bulletin.Bulletin) {
		t.Helper()
		pona.publish(all...)
		phone.expect(second, all...)
		if int(announced) != want || int(relay.counter(phone)) != want {
			t.Fatalf("the counter is %d, not %d", announced, want)
		}
	}
	a, b, c := w.alert("a", 100), w.alert("b", 100), w.alert("c", 100)
	expect(1, a)
	expect(1, a)
	expect(3, a, b, c)
	expect(5, a)
	expect(7, b) // an update ends one and starts another
	relay.restart(second)
	pona.restart(second)
	expect(7, b)
	expect(0) // 8, and absent
	relay.restart(0)
	for counter := 9; counter <= 255; counter += 2 {
		expect(counter, c)
		expect(0) // the last of these wraps to 1
	}
	expect(2, a)
}

func TestAlertsStartAndExpireOnTimeWithoutThePONA(t *testing.T) {
	w := newWorld(t, 0)
	pona := w.pona(ours)
	upper := pona.relay()
	lower := upper.relay()
	early := lower.terminal(nil)
	a, later := w.alert("a", 1000), w.alert("later", 1000)
	a.Expires, later.Effective, later.Expires = w.now.Add(20*second), w.now.Add(10*second), w.now.Add(30*second)
	pona.publish(a, later)
	early.expect(second, a)
	pona.off = true
	lower.restart(5 * second)
	late := lower.terminal(pin(ours, 1))
	late.expect(3*second, a)
	late.expect(2*second, a, later)
	early.expect(8*second, a, later)
	early.expect(2*second, later)
	lower.off = true
	early.expect(8*second, later)
	early.expect(2 * second)
	if early.changes != 4 || len(upper.node.Memory(upper.time()).Alerts) > 0 {
		t.Errorf("%d changes, or the relay has kept what has expired", early.changes)
	}
}

func TestAnAlertWithoutAnExpiryLastsWhileItsPONADoes(t *testing.T) {
	w := newWorld(t, 0)
	pona := w.pona(ours)
	phone, a := pona.relay().terminal(nil), w.alert("a", 100)
	pona.publish(a)
	hours := func(n int) {
		for range n {
			w.run(second)
			w.now = w.now.Add(time.Hour)
		}
	}
	hours(30)
	phone.expect(second, a)
	pona.off = true
	hours(23)
	phone.expect(second, a)
	hours(1)
	phone.expect(second)
}

func TestACancellationSticks(t *testing.T) {
	w := newWorld(t, 0)
	first, other := w.pona(ours), w.pona(ours)
	relay := first.relay()
	relay.join(other)
	phone, both, own := relay.terminal(pin(ours, 1)), w.alert("both", 1000), w.alert("own", 1000)
	first.publish(both)
	other.publish(both, own)
	phone.expect(second, both, own)
	replay := relay.recording()
	other.off = true // Its last manifest still lists the alert.
	first.publish()
	phone.expect(second, own)

	relay.restart(0)
	memory := phone.listener.Memory(phone.time())
	phone.listener, phone.active = NewListener(pin(ours, 1), w.random), map[string][]byte{}
	phone.listener.Restore(phone.time(), memory)
	replay.join(relay)
	relay.off = true
	replay.join(phone)
	phone.expect(3*second, own)
	first.off, relay.off = true, false
	relay.terminal(nil).expect(3*second, own)
}

func TestAPONAThatLostItsDiskAndItsClockIsStillHeard(t *testing.T) {
	w := newWorld(t, 0)
	pona := w.pona(ours)
	phone, a, b := pona.relay().terminal(nil), w.alert("a", 100), w.alert("b", 100)
	pona.publish(a)
	phone.expect(second, a)
	pona.skew = -24 * time.Hour
	pona.node = NewNode(pona.time(), w.random)
	pona.set()
	pona.publish(b)
	phone.expect(2*second, b)
}

func TestAnAlertReturnsWhenThePONAsClockIsPutRight(t *testing.T) {
	w := newWorld(t, 0)
	pona := w.pona(ours)
	phone, a := pona.relay().terminal(nil), w.alert("a", 100)
	a.Expires = w.now.Add(time.Hour)
	pona.publish(a)
	phone.expect(second, a)
	// A simulated clock has no monotonic reading, so only a restart can step it.
	pona.skew = 365 * 24 * time.Hour
	pona.restart(0)
	pona.publish()
	phone.expect(2 * second)
	pona.skew = 0
	pona.restart(0)
	pona.publish(a)
	phone.expect(2*second, a)
}

func TestAnotherSitesAlertIsAcceptedOnlyWithoutAPin(t *testing.T) {
	w := newWorld(t, 0)
	pona, otherSite := w.pona(ours), w.pona(theirs)
	relay := pona.relay()
	pinned, rotated, open := relay.terminal(pin(ours, 2)), relay.terminal(pin(ours, 1)), relay.terminal(nil)
	for _, h := range []*host{relay, pinned, rotated, open} {
		otherSite.join(h)
	}
	pona.setting.Publisher.Sealing = 2
	pona.set()
	genuine, forged := w.alert("genuine", 1000), w.alert("forged", 1000)
	pona.publish(genuine)
	otherSite.publish(forged, genuine)
	w.run(second / 50)
	otherSite.publish(forged) // which withdraws the other, as far as it can
	pinned.expect(2*second, genuine)
	rotated.expect(0, genuine)
	relay.terminal(nil).expect(2*second, genuine)
	if open.active["genuine"] == nil || open.active["forged"] == nil {
		t.Errorf("without a pin, %d alerts", len(open.active))
	}
}

func TestWhatIsAlteredOnTheWayIsRefused(t *testing.T) {
	w := newWorld(t, 0)
	pona := w.pona(ours)
	relay := pona.relay()
	phone, a := relay.terminal(nil), w.alert("a", 5000)
	w.observe = func(f flight) {
		if len(f.Payload) > link.PieceSize {
			f.Payload[100]++
		}
	}
	pona.publish(a)
	phone.expect(second)
	w.observe = nil
	phone.expect(4*second, a)
	if relay.node.Counts().False == 0 {
		t.Error("it was not counted")
	}
	signed := pona.node.store.versions[0].encoded
	for i := range signed {
		altered := slices.Clone(signed)
		altered[i] ^= 1
		if _, err := openManifest(altered); err == nil {
			t.Fatalf("byte %d of a manifest is not signed", i)
		}
	}
}

func TestAsksAmplifyNothingAndArePaced(t *testing.T) {
	w := newWorld(t, 0)
	pona := w.pona(ours)
	phone, a := pona.terminal(nil), w.alert("a", 100_000)
	pona.publish(a)
	phone.expect(second, a)
	ask := link.Ask{File: pona.node.publication.entries[0].File, Pieces: make([]uint16, link.MaxAsked)}
	answers := func(from Peer) []Frame {
		pona.node.Receive(w.now, from, 1, ask.Encode())
		return slices.DeleteFunc(pona.node.Tick(w.now).Frames, func(f Frame) bool { return f.ID != 1 })
	}
	ask.Cookie = phone.listener.fetcher.cookies[phone.peer(pona)]
	if got := answers(Peer{Address: [6]byte{2, 9}}); len(got) != 1 || len(got[0].Payload) > len(ask.Encode()) {
		t.Errorf("an ask with another's cookie got %d frames", len(got))
	}
	sent := 0
	for range 1000 {
		sent, w.now = sent+len(answers(pona.peer(phone))), w.now.Add(time.Millisecond)
	}
	if sent < MaxRate || sent > MaxRate+2*burstAt(MaxRate) {
		t.Errorf("a greedy terminal got %d pieces in a second", sent)
	}
}

func TestALargeAlertComesThroughLossWithinTheRateLimitAndAfterASmallOne(t *testing.T) {
	for _, rate := range []int{MaxRate, 100} {
		w := newWorld(t, 0)
		pona := w.pona(ours)
		relay := pona.relay()
		phone, large, small := relay.terminal(nil), w.alert("large", 447_255), w.alert("small", 2000)
		relay.setting.Rate, w.loss = rate, 0.1
		relay.set()
		var limits [2]bucket // the datapath's rate limits: for the uplink, and for one unauthenticated sender
		w.observe = func(f flight) {
			b, perSecond := &limits[0], 2*rate
			if f.from == phone {
				b, perSecond = &limits[1], max(rate/4, 100)
			}
			if f.to != relay {
				return
			}
			b.spend(w.now, perSecond, 1)
			if b.tokens(w.now, perSecond, (perSecond/10+16)/2) < 0 {
				t.Fatalf("at rate %d, %s is over the rate limit", rate, f.from.address)
			}
		}
		pona.publish(large)
		w.run(second / 4)
		pona.publish(large, small)
		for !phone.has(small) && w.now.Second() < 5 {
			w.run(step)
		}
		phone.expect(0, small)
		phone.expect(second*5000/time.Duration(rate), large, small)
	}
}

func TestASlowLinkCarriesNothingTwice(t *testing.T) {
	w := newWorld(t, 0)
	pona := w.pona(ours)
	relay, a := pona.relay(), w.alert("a", 50_000)
	pona.publish(a)
	for range 30 {
		var held []flight
		for range 60 {
			w.run(step)
			held, w.flying = append(held, w.flying...), nil
		}
		w.flying = held
	}
	if sent, fetched := pona.node.Counts().Sent, relay.node.Counts().Fetched; sent != fetched || len(relay.node.Showing(0).Alerts) != 1 {
		t.Errorf("%d pieces were sent, and %d needed", sent, fetched)
	}
}

func TestWhatIsBeyondTheLimitsIsLeftOutAndCounted(t *testing.T) {
	w := newWorld(t, 0)
	pona := w.pona(ours)
	phone, all := pona.relay().terminal(nil), []bulletin.Bulletin{w.alert("huge", bulletin.MaxDocument+1)}
	for i := range bulletin.MaxActive + 1 {
		all = append(all, w.alert(fmt.Sprint(i), 100))
	}
	pona.publish(all...)
	phone.expect(5*second, all[1:1+bulletin.MaxActive]...)
	if pona.node.LeftOut() != 2 {
		t.Errorf("%d are left out", pona.node.LeftOut())
	}
}

// In any mesh, with any loss and any restarts, the terminals end up with what is published.
// Without loss or restarts, each piece reaches each node only once.
func TestMeshesConverge(t *testing.T) {
	for seed := range byte(24) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			w, calm := newWorld(t, seed), seed%4 == 0
			chance := rand.New(w.random)
			ponas := []*host{w.pona(ours), w.pona(ours)}
			nodes, phones := slices.Clone(ponas), []*host(nil)
			ponas[0].join(ponas[1])
			for range 8 {
				r, other := nodes[chance.IntN(len(nodes))].relay(), nodes[chance.IntN(len(nodes))]
				if !slices.Contains(r.links, other) {
					r.join(other)
				}
				nodes, phones = append(nodes, r), append(phones, r.terminal(pin(ours, 1)))
			}
			type delivery struct {
				to    *host
				piece string
			}
			seen := map[delivery]bool{}
			w.loss = 0.25 * chance.Float64()
			if calm {
				w.loss, w.observe = 0, func(f flight) {
					if d := (delivery{f.to, string(f.Payload)}); len(f.Payload) > link.PieceSize && f.Payload[2] > 2 {
						if seen[d] {
							t.Fatalf("%s got a piece twice", f.to.address)
						}
						seen[d] = true
					}
				}
			}
			var published []bulletin.Bulletin
			for i := range 12 {
				if len(published) > 0 && chance.IntN(3) == 0 {
					published = published[1:]
				} else {
					published = append(published, w.alert(fmt.Sprint(i), 1+chance.IntN(20_000)))
				}
				if !calm {
					nodes[chance.IntN(len(nodes))].restart(time.Duration(chance.IntN(200)) * step)
				}
				for _, pona := range ponas {
					pona.publish(published...)
					w.run(time.Duration(chance.IntN(100)) * step)
				}
			}
			w.run(3 * second)
			for _, phone := range phones {
				for deadline := w.now.Add(20 * second); !phone.has(published...) && w.now.Before(deadline); {
					w.run(second)
				}
				phone.expect(0, published...)
			}
		})
	}
}

func FuzzReceive(f *testing.F) {
	m := &manifest{header: header{Site: ours.Public(), Serial: 1}, entries: make([]entry, 2), withdrawn: make([]key, 1)}
	m.sign(ours.Signer)
	f.Add(link.Notice{Serving: true, Site: m.Site, Serial: 1, Manifest: m.file}.Encode(), m.encoded)
	f.Add(link.Ask{File: m.file, Pieces: []uint16{0, 9}}.Encode(), link.Piece{Data: m.encoded}.Encode())
	f.Fuzz(func(t *testing.T, first, second []byte) {
		w := newWorld(t, 0)
		pona := w.pona(ours)
		relay := pona.relay()
		phone, a := relay.terminal(pin(ours, 1)), w.alert("a", 1000)
		pona.publish(a)
		for _, payload := range [][]byte{first, second} {
			_, _ = openManifest(payload)
			w.flying = append(w.flying, flight{pona, relay, Frame{Payload: payload}}, flight{relay, phone, Frame{Payload: payload}})
			w.run(4 * step)
		}
		phone.expect(4*time.Second, a)
	})
}
