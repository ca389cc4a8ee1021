package rtt

import (
	"encoding/binary"
	"strings"
	"time"
)

const (
	// gapTimeout is how long text waits for an earlier, missing packet (RFC 4103 §5.4).
	gapTimeout = time.Second
	// A sequence number further off than maxJump is a new stream.
	maxJump = 128
)

// Receiver puts text in order, recovers lost packets from redundancy, and marks text that it cannot recover.
type Receiver struct {
	started bool
	ssrc    uint32
	next    uint16
	early   map[uint16]string
	waiting time.Time
	afterCR bool
}

// blocks splits a payload with redundancy (RFC 2198) into its texts, oldest first.
func blocks(payload []byte) (texts []string, ok bool) {
	var sizes []int
	for ; len(payload) >= 4 && payload[0]&0x80 != 0; payload = payload[4:] {
		sizes = append(sizes, int(binary.BigEndian.Uint16(payload[2:])&0x3FF))
	}
	if len(payload) == 0 || payload[0]&0x80 != 0 || len(sizes) >= maxJump {
		return nil, false
	}
	payload = payload[1:]
	for _, size := range sizes {
		if size > len(payload) {
			return nil, false
		}
		texts, payload = append(texts, string(payload[:size])), payload[size:]
	}
	return append(texts, string(payload)), true
}

// Receive takes a packet, and returns the text that can be shown now.
func (r *Receiver) Receive(now time.Time, ssrc uint32, sequence uint16, payload []byte, redundant bool) (text string) {
	texts, ok := []string{string(payload)}, true
	if redundant {
		texts, ok = blocks(payload)
	}
	if !ok {
		return ""
	}
	first := sequence - uint16(len(texts)-1)
	if ahead := int16(sequence - r.next); !r.started || ssrc != r.ssrc || ahead > maxJump || ahead < -maxJump {
		text = r.release(now, true)
		r.started, r.ssrc, r.next, r.early = true, ssrc, first, map[uint16]string{}
	}
	for i, t := range texts {
		if at := first + uint16(i); int16(at-r.next) >= 0 && r.early[at] == "" {
			r.early[at] = t
		}
	}
	return text + r.release(now, false)
}

// Due returns when to call [Receiver.Expire], if any text is waiting for a gap to be filled.
func (r *Receiver) Due() (_ time.Time, waiting bool) {
	return r.waiting.Add(gapTimeout), len(r.early) > 0
}

// Expire returns the text that has waited long enough, after a mark for what is missing.
func (r *Receiver) Expire(now time.Time) string { return r.release(now, false) }

func (r *Receiver) release(now time.Time, all bool) string {
	var text string
	all = all || !r.waiting.IsZero() && now.Sub(r.waiting) >= gapTimeout
	for marked := false; len(r.early) > 0; r.next++ {
		t, here := r.early[r.next]
		if !here && !all {
			break
		} else if !here && !marked {
			t = missing
		}
		delete(r.early, r.next)
		text, marked = text+t, !here
	}
	if len(r.early) == 0 {
		r.waiting = time.Time{}
	} else if r.waiting.IsZero() {
		r.waiting = now
	}
	return r.normalise(text)
}

// normalise turns every kind of line break into "\n", and removes byte order marks.
func (r *Receiver) normalise(text string) string {
	var normalised strings.Builder
	for _, c := range text { // Ranging turns invalid UTF-8 into U+FFFD, which also marks missing text.
		switch wasCR := r.afterCR; {
		case c == '\n' && wasCR, string(c) == byteOrderMark:
		case c == '\r', string(c) == lineSeparator:
			normalised.WriteByte('\n')
		default:
			normalised.WriteRune(c)
		}
		r.afterCR = c == '\r'
	}
	return normalised.String()
}

// Erase applies the backspaces in a text.
func Erase(text string) string {
	var kept []rune
	for _, c := range text {
		if c != '\b' {
			kept = append(kept, c)
		} else if len(kept) > 0 {
			kept = kept[:len(kept)-1]
		}
	}
	return string(kept)
}
