package gateway

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/emsvc/emsvc/chain"
)

func TestTypingBecomesLines(t *testing.T) {
	if lines, rest := applyKeys("hel", "é\bp\nsta"); !slices.Equal(lines, []string{"help"}) || rest != "sta" {
		t.Errorf("got %q and %q", lines, rest)
	}
}

func TestAFloodUsesOnlyItsOwnRateLimit(t *testing.T) {
	b, now, passed := limiter[int]{rate: messageRate}, time.Unix(1, 0), 0
	for i := range 10_000 { // in one second
		now = now.Add(100 * time.Microsecond)
		if b.allow(now, 0) {
			passed++
		}
		if i%200 == 0 && !b.allow(now, 1) {
			t.Fatal("a quiet source was refused")
		}
	}
	if passed != 150 {
		t.Errorf("%d passed", passed)
	}
	for source := range 200_000 { // more than the limiter remembers
		if !b.allow(now, 2+source) {
			t.Fatalf("source %d was refused", source)
		}
	}
}

func TestRoomCutsNoCallOffAndTakesOnlyFromTheSourceItself(t *testing.T) {
	random, lines, refused := rand.New(rand.NewPCG(1, 1)), []*line(nil), 0
	for range 5000 {
		source := chain.MAC{2, byte(random.IntN(3))}
		old, ok := findRoom(lines, Caller{Source: source})
		if old != nil && (old.busy() || old.caller.Source != source) {
			t.Fatalf("%s evicts a line of %s, busy: %v", source, old.caller.Source, old.busy())
		}
		if ok {
			lines = append(slices.DeleteFunc(lines, func(l *line) bool { return l == old }), &line{caller: Caller{Source: source}})
			lines[len(lines)-1].setState(inCall)
		} else {
			refused++
		}
		lines[random.IntN(len(lines))].setState(awaitingCallback)
		if len(lines) > 3*linesPerSource {
			t.Fatalf("there are %d lines", len(lines))
		}
	}
	if refused == 0 {
		t.Error("no source ever reached its limit")
	}
}

func TestForgedAddressesShareOneRateLimitAndHalfOfTheLines(t *testing.T) {
	forged := func(i int) Caller {
		return Caller{Route: Direct, Transport: "udp", Source: chain.MAC{2, byte(i >> 8), byte(i)}}
	}
	d, now, passed, lines := newCallLimiter(), time.Unix(1, 0), 0, []*line(nil)
	for i := range maxForgeable {
		if d.allow(now, forged(i)) {
			passed++
		}
		lines = append(lines, &line{caller: forged(i)})
		lines[i].setState(inCall)
	}
	if _, ok := findRoom(lines, forged(maxForgeable)); ok || passed != forgeableRate.burst {
		t.Errorf("%d passed, and there is room for more: %v", passed, ok)
	}
	for _, c := range []Caller{{Transport: "tcp"}, {Transport: "udp", Interface: "br0"}, {Transport: "udp", Route: ViaPBX}, {Transport: "udp", Local: true}} {
		if _, ok := findRoom(lines, c); !ok || !d.allow(now, c) {
			t.Errorf("%+v suffers from the flood", c)
		}
	}
}

func TestUndeliveredTextsLeaveRoomForACall(t *testing.T) {
	var lines []*line
	texter := Caller{Source: chain.MAC{2}, TextOnly: true}
	for len(lines) <= linesPerSource {
		if _, ok := findRoom(lines, texter); !ok {
			break
		}
		lines = append(lines, &line{caller: texter})
		lines[len(lines)-1].setState(sendingText)
	}
	if _, ok := findRoom(lines, Caller{Source: chain.MAC{2}}); !ok || len(lines) != callsPerSource {
		t.Errorf("after %d texts, a call has room: %v", len(lines), ok)
	}
}

func TestATextKeepsTheMediaOfItsPhonesLastCall(t *testing.T) {
	text := Caller{Source: chain.MAC{2}, TextOnly: true}
	text.inheritFromLastCall([]*line{{caller: Caller{Source: chain.MAC{2}}}, {caller: Caller{Source: chain.MAC{2}, SRTP: true, Text: true}}, {caller: Caller{Source: chain.MAC{4}}}})
	if !text.SRTP || !text.Text {
		t.Errorf("its callback would be %+v", text)
	}
}
