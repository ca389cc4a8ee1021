// Package rtt implements real-time text in RTP (RFC 4103), with and without redundancy. It has no sockets, clock or
// goroutines. A [Sender] or a [Receiver] must be used by one goroutine at a time.
//
// In its API, text is UTF-8 in which "\n" starts a line and "\b" erases a character.
package rtt

import (
	"encoding/binary"
	"strings"
	"time"
	"unicode/utf8"
)

const (
	// MaxUnsent bytes may wait for a slow peer.
	MaxUnsent = 16 << 10
	// DefaultRate is how many characters a second a peer accepts unless its SDP says otherwise (§6).
	DefaultRate = 30
	// Generations is how often a text is repeated unless the peer asks for fewer (§4).
	Generations = 2
	// Interval is the least time between two packets (§5.1).
	Interval = 300 * time.Millisecond

	rateWindow = 10 * time.Second
	maxBlock   = 300   // bytes, so that three fit in a small packet
	maxOffset  = 16383 // milliseconds; what the header has room for

	byteOrderMark, lineSeparator, missing = "\uFEFF", "\u2028", "\uFFFD"
)

// Format is what the peer has agreed to.
type Format struct {
	PayloadType uint8 // of T.140
	Generations int   // of redundancy; with none, payloads are plain T.140
	Rate        int
}

// Sender paces and repeats text.
type Sender struct {
	unsent  string
	sentBOM bool
	history []block // within rateWindow, oldest first; empty ones too
	repeats int     // packets still to send for the sake of redundancy
}

type block struct {
	text string
	at   time.Time
}

// Write queues text to send. It returns false if the queue would exceed [MaxUnsent].
func (s *Sender) Write(text string) bool {
	if len(s.unsent)+len(text) > MaxUnsent {
		return false
	}
	s.unsent += strings.NewReplacer("\r\n", lineSeparator, "\n", lineSeparator, "\r", lineSeparator).Replace(strings.ToValidUTF8(text, missing))
	return true
}

// Restart resets the sender for a new peer, which gets the text that is still unsent.
func (s *Sender) Restart() { *s = Sender{unsent: s.unsent} }

// Due returns when to call [Sender.Next], if there is anything to send.
func (s *Sender) Due() (_ time.Time, busy bool) {
	if len(s.history) == 0 {
		return time.Time{}, true // The first packet, a byte order mark, opens any NAT on the path.
	}
	return s.history[len(s.history)-1].at.Add(Interval), s.unsent != "" || s.repeats > 0
}

// Next returns a payload, and whether it follows a pause.
func (s *Sender) Next(now time.Time, f Format) (payload []byte, marker bool) {
	marker = len(s.history) == 0 || s.repeats == 0 && now.Sub(s.history[len(s.history)-1].at) > 2*Interval
	allowed := f.Rate * int(rateWindow/time.Second)
	for len(s.history) > f.Generations && now.Sub(s.history[0].at) > rateWindow {
		s.history = s.history[1:]
	}
	for _, old := range s.history {
		if now.Sub(old.at) <= rateWindow {
			allowed -= utf8.RuneCountInString(old.text)
		}
	}
	if !s.sentBOM {
		s.sentBOM, s.unsent = true, byteOrderMark+s.unsent
	}
	size := 0
	for ; size < len(s.unsent) && size+utf8.UTFMax <= maxBlock && allowed > 0; allowed-- {
		_, width := utf8.DecodeRuneInString(s.unsent[size:])
		size += width
	}
	text := s.unsent[:size]
	s.unsent, s.repeats = s.unsent[size:], max(s.repeats-1, 0)
	if text != "" {
		s.repeats = max(f.Generations, 1) // An empty packet lets a peer without redundancy detect that the last one was lost.
	}
	if f.Generations > 0 {
		payload = s.redundancy(now, f)
	}
	s.history = append(s.history, block{text, now})
	return append(payload, text...), marker
}

// redundancy returns the headers and the old blocks of RFC 2198. Their number is constant, because a receiver derives
// their sequence numbers by counting back.
func (s *Sender) redundancy(now time.Time, f Format) []byte {
	var headers, old []byte
	for back := f.Generations; back > 0; back-- {
		var b block
		offset := int64(0)
		if at := len(s.history) - back; at >= 0 && now.Sub(s.history[at].at).Milliseconds() <= maxOffset {
			b, offset = s.history[at], now.Sub(s.history[at].at).Milliseconds()
		}
		headers = binary.BigEndian.AppendUint32(headers, 1<<31|uint32(f.PayloadType)<<24|uint32(offset)<<10|uint32(len(b.text)))
		old = append(old, b.text...)
	}
	return append(append(headers, f.PayloadType), old...)
}
