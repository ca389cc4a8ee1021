package rtt

import (
	"encoding/hex"
	"math/rand/v2"
	"strings"
	"testing"
	"time"
	"unicode/utf8"
)

var (
	start     = time.Unix(1e9, 0)
	redundant = Format{PayloadType: 98, Generations: 2, Rate: DefaultRate}
	plain     = Format{PayloadType: 98, Rate: DefaultRate}
)

// The layout is that of RFC 4103 §7.1: two headers with offset and length, the primary's header, and the blocks.
func TestPacketsWithRedundancy(t *testing.T) {
	var s Sender
	s.Write("a")
	for i, want := range []string{
		"e2000000 e2000000 62 efbbbf61",
		"e2000000 e204b004 62 efbbbf61 c3a9e280a8",
		"e2096004 e204b005 62 efbbbf61 c3a9e280a8",
		"e2096005 e204b000 62 c3a9e280a8",
	} {
		due, busy := s.Due()
		now := start.Add(time.Duration(i) * Interval)
		payload, marker := s.Next(now, redundant)
		if got := hex.EncodeToString(payload); got != strings.ReplaceAll(want, " ", "") || !busy || due.After(now) || marker != (i == 0) {
			t.Errorf("packet %d: got %s, marker %v, want %s", i, got, marker, want)
		}
		if i == 0 {
			s.Write("é\r\n")
		}
	}
	if _, busy := s.Due(); busy {
		t.Error("it goes on after the text has been repeated twice")
	}
	s.Write("b")
	if payload, marker := s.Next(start.Add(time.Minute), redundant); hex.EncodeToString(payload) != "e2000000e20000006262" || !marker {
		t.Errorf("after a pause: %x, marker %v", payload, marker)
	}
}

// carry sends a text through a network that loses and swaps the packets it is told to.
func carry(text string, f Format, lose func(n int) bool, swap func(n int) bool) (got string, took time.Duration) {
	var (
		s    Sender
		r    Receiver
		held func()
	)
	now, typing := start, []rune(text)
	for n := 0; ; n, now = n+1, now.Add(Interval) {
		keys := min(len(typing), 3)
		s.Write(string(typing[:keys]))
		typing = typing[keys:]
		if _, busy := s.Due(); !busy {
			return got + r.Expire(now.Add(gapTimeout)), now.Sub(start)
		}
		payload, _ := s.Next(now, f)
		deliver := func() { got += r.Receive(now, 7, uint16(65530+n), payload, f.Generations > 0) }
		switch {
		case lose(n):
		case held == nil && n > 0 && len(typing) > 0 && swap(n):
			held = deliver
		case held != nil:
			deliver()
			held()
			held = nil
		default:
			deliver()
			deliver() // a duplicate
		}
		got += r.Expire(now)
	}
}

const story = "Hilfe! Ich kann nicht sprechen.\n火事です 🔥 room 301\b2\n"

func never(int) bool { return false }

func TestRedundancyBearsAnyTwoLossesInARow(t *testing.T) {
	for seed := range uint64(200) {
		random, run := rand.New(rand.NewPCG(seed, 0)), 0
		got, _ := carry(story, redundant, func(int) bool {
			run++
			if run > 2 || random.IntN(2) == 0 {
				run = 0
			}
			return run > 0
		}, never)
		if got != story {
			t.Fatalf("seed %d: got %q", seed, got)
		}
	}
}

func TestWithoutRedundancyOrderIsRestoredAndLossIsMarked(t *testing.T) {
	if got, _ := carry(story, plain, never, func(n int) bool { return n%3 == 0 }); got != story {
		t.Errorf("swapped: got %q", got)
	}
	if got, _ := carry("abcdefghijkl", plain, func(n int) bool { return n == 1 || n == 2 }, never); got != "abc\uFFFDjkl" {
		t.Errorf("lost: got %q", got)
	}
	if got, _ := carry("abcdef", plain, func(n int) bool { return n == 1 }, never); got != "abc\uFFFD" {
		t.Errorf("the last lost: got %q", got)
	}
}

func TestThePeersRateIsKept(t *testing.T) {
	text := strings.Repeat("x", 99)
	if got, took := carry(text, Format{PayloadType: 98, Rate: 2}, never, never); got != text || took < 4*rateWindow {
		t.Errorf("100 characters at 2 a second took %v, and came as %q", took, got)
	}
	if s := new(Sender); !s.Write(strings.Repeat("x", MaxUnsent)) || s.Write("x") {
		t.Error("the limit is not where it is said to be")
	}
}

func FuzzReceive(f *testing.F) {
	f.Add([]byte("\xe2\x00\x00\x01\x62ab"), []byte("\x62c"), uint16(5))
	f.Add([]byte("\xe2\x00\x03\xff\x62"), []byte("\xff"), uint16(40000))
	f.Fuzz(func(t *testing.T, first, second []byte, sequence uint16) {
		var r Receiver
		text := r.Receive(start, 1, 0, first, true) + r.Receive(start, 1, sequence, second, true) + r.Expire(start.Add(gapTimeout))
		if _, waiting := r.Due(); waiting || !utf8.ValidString(text) {
			t.Errorf("got %q, and waiting is %v", text, waiting)
		}
	})
}
