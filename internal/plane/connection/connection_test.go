package connection

import (
	"bytes"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/emsvc/emsvc/chain"
)

func forSeeds(t *testing.T, count uint64, test func(t *testing.T, seed uint64)) {
	for seed := range count {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) { test(t, seed) })
	}
}

// sized returns a message that encodes to exactly size bytes, at least 9.
func sized(id uint32, size int) Message {
	return Message{Type: Call, CallID: id, Target: strings.Repeat("0123456", size)[:size-8]}
}

func TestFirstFrameIsTheWholeSetUp(t *testing.T) {
	n := newNetwork(t, 0)
	n.terminal.Send(call)
	wantError(t, n.toPONA(through(lobby, n.only(n.terminal))), nil)
	equal(t, "messages", n.pona.messages, []Message{call})
	equal(t, "keys", n.pona.Keys(), n.terminal.Keys())
	equal(t, "chain", n.pona.Chain(), n.chainThrough(lobby))

	wantError(t, n.toTerminal(n.only(n.pona)), nil)
	equal(t, "pending", n.terminal.Pending(), false)
	n.terminal.Ping()
	equal(t, "type of the next payload", n.only(n.terminal).Payload[0], sealed)
}

func TestSetUpThroughLoss(t *testing.T) {
	forSeeds(t, 200, func(t *testing.T, seed uint64) {
		n := newNetwork(t, seed)
		n.loss = 0.3
		n.terminal.Send(call)
		n.runUntil("delivered", 500*time.Millisecond, func() bool { return n.pona.messages != nil })
		n.settle()
		equal(t, "messages", n.pona.messages, []Message{call})
	})
}

func TestMessagesArriveOnceAndInOrder(t *testing.T) {
	forSeeds(t, 50, func(t *testing.T, seed uint64) {
		n := connected(t, seed)
		n.impair()
		var up, down []Message
		for id := range uint32(20) {
			up = append(up, sized(id, 9+n.random.IntN(1000)))
			down = append(down, sized(id, 9+n.random.IntN(1000)))
			n.terminal.Send(up[id])
			n.pona.Send(down[id])
			n.moveTo([]Handover{lobby, attic}[n.random.IntN(2)])
			for i := range n.random.IntN(40) {
				n.terminal.SendMedia(0, fmt.Append(nil, id, i))
				n.step()
			}
		}
		// The PONA learns the new path only from the terminal's frames.
		n.runUntil("delivered", time.Minute, func() bool { n.terminal.Ping(); return !n.pona.Pending() })
		n.settle()
		equal(t, "up", n.pona.messages, up)
		equal(t, "down", n.terminal.messages, down)
		equal(t, "distinct media packets", len(slices.Compact(slices.Sorted(slices.Values(n.pona.media)))), len(n.pona.media))
		equal(t, "restarts", n.pona.restarts+n.terminal.restarts, 0)
	})
}

func TestLongMessagesAreSplit(t *testing.T) {
	for _, c := range []struct{ size, segments int }{{segmentSize, 1}, {segmentSize + 1, 2}, {2 * segmentSize, 2}, {MaxMessage, 41}} {
		n := newNetwork(t, 0)
		n.terminal.Send(sized(1, c.size))
		n.settle()
		equal(t, "messages", n.pona.messages, []Message{sized(1, c.size)})
		equal(t, "segments and acknowledgements", len(n.sent), 2*c.segments)
	}
}

func TestOversizedMessageHoldsNothingUp(t *testing.T) {
	n := newNetwork(t, 0)
	n.terminal.Send(sized(1, 2*MaxMessage))
	n.terminal.Send(call)
	n.settle()
	equal(t, "messages", n.pona.messages, []Message{call})
}

func TestLongestMediaFillsASetUp(t *testing.T) {
	n := newNetwork(t, 0)
	n.terminal.SendMedia(0, make([]byte, MaxMedia))
	equal(t, "payload size", len(n.only(n.terminal).Payload), chain.MaxPayload)
}

func TestAbandonedMessageIsNotJoinedToTheNext(t *testing.T) {
	n := connected(t, 0)
	n.terminal.Send(sized(1, 3*segmentSize))
	n.runUntil("under way", time.Second, func() bool { return n.terminal.offset > 0 })
	n.terminal.Abandon()
	n.terminal.Send(call)
	n.settle()
	equal(t, "messages", n.pona.messages, []Message{call})
}

func TestRetransmissionBacksOff(t *testing.T) {
	n := newNetwork(t, 0)
	n.terminal.Send(call)
	var gaps []time.Duration
	for range 63 {
		n.only(n.terminal)
		equal(t, "frames before the deadline", len(n.terminal.Flush(n.terminal.Deadline().Add(-1))), 0)
		gaps = append(gaps, n.terminal.Deadline().Sub(n.now)/time.Millisecond)
		n.now = n.terminal.Deadline()
	}
	repeat := func(gap time.Duration, count int) []time.Duration { return slices.Repeat([]time.Duration{gap}, count) }
	equal(t, "gaps in ms", gaps, slices.Concat(repeat(50, 20), repeat(100, 40), repeat(500, 3)))
}

func TestReplayWindow(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 0))
	var window replayWindow
	seen, highest := map[int]bool{}, 0
	for range 20000 {
		counter := max(1, highest+random.IntN(80)-75)
		if random.IntN(100) == 0 {
			counter += random.IntN(200)
		}
		want := !seen[counter] && counter > highest-64
		if got := window.admit(uint32(counter)); got != want {
			t.Fatalf("counter %d after %d: admitted %v, want %v", counter, highest, got, want)
		}
		seen[counter] = true
		highest = max(highest, counter)
	}
}

func TestReplayedFrameIsNoSignOfLife(t *testing.T) {
	n := connected(t, 0)
	heard := n.pona.Heard()
	n.now = n.now.Add(time.Second)
	wantError(t, n.toPONA(n.sent[0]), ErrReplayed)
	equal(t, "heard", n.pona.Heard(), heard)
	equal(t, "answers", len(n.pona.Flush(n.now)), 0)
}

func TestEveryByteOfASetUpIsProtected(t *testing.T) {
	n := newNetwork(t, 0)
	n.terminal.Send(call)
	f := through(lobby, n.only(n.terminal))
	for i := range f.Payload {
		changed, cut := f, f
		changed.Payload, cut.Payload = bytes.Clone(f.Payload), f.Payload[:i]
		changed.Payload[i] ^= 0x80
		if n.toPONA(changed) == nil || n.toPONA(cut) == nil {
			t.Fatalf("accepted when changed or cut at byte %d", i)
		}
	}
	renamed := f
	renamed.Connection++
	wantError(t, n.toPONA(renamed), ErrForged)
	wantError(t, n.toPONA(f), nil)
}

func TestReflectedFrameIsRefused(t *testing.T) {
	n := connected(t, 0)
	n.terminal.Ping()
	wantError(t, n.toTerminal(n.only(n.terminal)), ErrForged)
}

func TestCopiedSetUpDoesNotMoveTheCaller(t *testing.T) {
	n := newNetwork(t, 0)
	n.terminal.Send(call)
	f := n.only(n.terminal)
	wantError(t, n.toPONA(through(attic, f)), ErrMisdelivered)
	wantError(t, n.toPONA(through(Handover{lobby.Node, lobby.Port + 1}, f)), ErrMisdelivered)
	wantError(t, n.toPONA(f), ErrMisdelivered)
	wantError(t, n.toPONA(through(lobby, f)), nil)

	// Nor does a copy use up the counter of the frame that it overtook.
	n.terminal.SendMedia(0, []byte("help"))
	f = n.only(n.terminal)
	wantError(t, n.toPONA(through(attic, f)), ErrMisdelivered)
	wantError(t, n.toPONA(through(lobby, f)), nil)
	equal(t, "chain", n.pona.Chain(), n.chainThrough(lobby))
	equal(t, "messages", n.pona.messages, []Message{call})
}

func TestChangedChainTakesOverAfterTheChallenge(t *testing.T) {
	n := connected(t, 0)
	n.moveTo(attic)
	n.terminal.SendMedia(0, []byte("help"))
	wantError(t, n.toPONA(through(attic, n.only(n.terminal))), nil)
	equal(t, "media meanwhile", n.pona.media, []string{"help"})
	challenge := n.only(n.pona)
	equal(t, "the challenge's chain", challenge.Chain, n.chainThrough(attic))
	n.pona.SendMedia(0, []byte("where?"))
	equal(t, "media's chain meanwhile", n.only(n.pona).Chain, n.chainThrough(lobby))

	wantError(t, n.toTerminal(challenge), nil)
	wantError(t, n.toPONA(through(attic, n.only(n.terminal))), nil)
	equal(t, "chain", n.pona.Chain(), n.chainThrough(attic))
	equal(t, "moves", n.pona.moves, 1)
}

func TestCopiedResponseDoesNotMoveTheCaller(t *testing.T) {
	n := connected(t, 0)
	n.terminal.SendMedia(0, []byte("help"))
	wantError(t, n.toPONA(through(attic, n.only(n.terminal))), nil)
	wantError(t, n.toTerminal(n.only(n.pona)), nil)
	wantError(t, n.toPONA(through(attic, n.only(n.terminal))), ErrMisdelivered)
	equal(t, "chain", n.pona.Chain(), n.chainThrough(lobby))
}

func TestLateResponseDoesNotMoveTheCallerBack(t *testing.T) {
	n := connected(t, 0)
	respond := func(at Handover) chain.Frame {
		n.moveTo(at)
		n.terminal.SendMedia(0, []byte("help"))
		wantError(t, n.toPONA(through(at, n.only(n.terminal))), nil)
		wantError(t, n.toTerminal(n.only(n.pona)), nil)
		return through(at, n.only(n.terminal))
	}
	cellar := Handover{attic.Node, attic.Port + 1}
	late := respond(attic)
	wantError(t, n.toPONA(respond(cellar)), nil)
	wantError(t, n.toPONA(late), nil)
	equal(t, "chain", n.pona.Chain(), n.chainThrough(cellar))
}

func TestRestarts(t *testing.T) {
	for name, restart := range map[string]func(*network){
		"terminal":                (*network).restartTerminal,
		"PONA":                    (*network).restartPONA,
		"both":                    func(n *network) { n.restartTerminal(); n.restartPONA() },
		"PONA without its record": func(n *network) { n.pona = end{} },
	} {
		t.Run(name, func(t *testing.T) {
			forSeeds(t, 30, func(t *testing.T, seed uint64) {
				n := connected(t, seed)
				n.impair()
				up, down := sized(2, 4*segmentSize), sized(3, 4*segmentSize)
				n.terminal.Send(up)
				n.pona.Send(down)
				n.runUntil("in mid-message", time.Minute, func() bool { return n.terminal.offset > 0 || n.pona.offset > 0 })
				terminal, pona := n.terminal.Conn, n.pona.Conn
				restart(n)

				// An end that did not restart sends its message again from the start. A restarted end sends a new
				// message.
				if n.terminal.Conn != terminal {
					up.CallID++
					n.terminal.Send(up)
				}
				n.runUntil("set up again", time.Minute, func() bool { return n.pona.Conn != nil })
				if n.pona.Conn != pona {
					down.CallID++
					n.pona.Send(down)
				}
				n.settle()
				equal(t, "up", n.pona.messages, []Message{up})
				equal(t, "down", n.terminal.messages, []Message{down})
				equal(t, "restarts seen by the terminal", n.terminal.restarts, 1)
				wantFreshNonces(t, n.sent)
			})
		})
	}
}

func wantFreshNonces(t *testing.T, frames []chain.Frame) {
	t.Helper()
	type use struct {
		key   chain.Kind
		nonce [nonceSize]byte
	}
	used := map[use]bool{}
	for _, f := range frames {
		if e, _ := parseEnvelope(f.Payload); e.kind != unknown {
			u := use{f.Kind, [nonceSize]byte(e.nonce())}
			if used[u] {
				t.Fatalf("nonce %x is used twice", u.nonce)
			}
			used[u] = true
		}
	}
}

func TestExhaustedCounterStartsANewEpoch(t *testing.T) {
	n := connected(t, 0)
	n.terminal.counter = math.MaxUint32 - 1
	for range 3 {
		n.terminal.Ping()
	}
	n.terminal.Send(call)
	n.settle()
	equal(t, "messages", n.pona.messages, []Message{call})
	wantFreshNonces(t, n.sent)
}

func TestResumedPONAAcceptsNoOldFrame(t *testing.T) {
	n := connected(t, 0)
	n.restartPONA()
	n.terminal.Ping()
	n.settle()
	n.restartPONA()
	for _, f := range n.sent { // the call, and a response to the PONA before
		if f.Kind == chain.Up {
			wantError(t, n.toPONA(f), ErrUnproven)
		}
	}
	equal(t, "messages", n.pona.messages, nil)
	equal(t, "heard", n.pona.Heard(), time.Time{})
}

func TestUnknownConnection(t *testing.T) {
	n := connected(t, 0)
	n.pona = end{}
	n.terminal.Ping()
	f := through(lobby, n.only(n.terminal))
	wantError(t, n.toPONA(f), ErrUnknown)
	n.flights = nil

	wantError(t, n.toTerminal(Unknown(f)), ErrUnknown)
	equal(t, "frames while the PONA was heard lately", len(n.terminal.Flush(n.now)), 0)

	n.now = n.now.Add(setUpAgainAfter)
	for range 3 { // which bring one set-up, not three
		wantError(t, n.toTerminal(Unknown(f)), ErrUnknown)
	}
	wantError(t, n.toPONA(through(lobby, n.only(n.terminal))), nil)
	n.settle()
	equal(t, "restarts", n.terminal.restarts, 1)
}

func TestFalseUnknownCostsNothing(t *testing.T) {
	n := connected(t, 0)
	n.now = n.now.Add(setUpAgainAfter)
	wantError(t, n.toTerminal(Unknown(n.sent[0])), ErrUnknown)
	n.terminal.Send(call)
	n.settle()
	equal(t, "messages", n.pona.messages, []Message{call})
	equal(t, "restarts", n.terminal.restarts+n.pona.restarts, 0)
}

func TestSetUpToAnUnknownKeyNumber(t *testing.T) {
	n := newNetwork(t, 0)
	n.terminal.keys.SiteKeyNumber++
	n.terminal.Send(call)
	wantError(t, n.toPONA(through(lobby, n.only(n.terminal))), ErrUnknown)
}

func TestASetUpAloneDrawsOnlyAFewFrames(t *testing.T) {
	keys, err := NewKeys(siteKey)
	equal(t, "error", err, nil)
	now, terminal, pona := time.Unix(1e9, 0), Dial(keys), Accept(keys)
	terminal.HandTo(lobby)
	terminal.Send(Message{Type: Call})
	_, err = pona.Receive(now, through(lobby, terminal.Flush(now)[0]))
	equal(t, "error", err, nil)
	pona.Send(Message{Type: Proceeding})
	frames := 0
	for end := now.Add(time.Minute); now.Before(end); now = now.Add(10 * time.Millisecond) {
		frames += len(pona.Flush(now))
	}
	equal(t, "frames", frames, 1+3)
}
