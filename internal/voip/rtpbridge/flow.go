package rtpbridge

import (
	"net/netip"
	"strconv"
	"strings"
	"time"

	"github.com/pion/rtp"

	"github.com/emsvc/emsvc/internal/voip/codec"
	"github.com/emsvc/emsvc/internal/voip/rtt"
)

// Up sends a terminal's packet to the PSAP. It reports whether the packet was RTP in one of the terminal's formats.
func (b *Bridge) Up(stream uint8, raw []byte) bool {
	packet, ok := codec.Parse(raw)
	if !ok || stream >= codec.Streams || stream == codec.TextStream || len(packet.Payload) == 0 {
		return false
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	t := b.translateUp(stream, packet.PayloadType)
	if !t.known {
		return false
	}
	if stream == codec.AudioStream {
		b.up.record(packet.Header)
	}
	l, now := b.line(stream), time.Now()
	if l == nil || !l.remote.receives() {
		return true
	}
	if !t.carried || !l.sent.renumber(now, &packet.Header, b.routes[stream].rate) {
		return true // The packet is late, or the terminal has not yet switched to the negotiated codec.
	}
	payloadType, payload := t.to.PayloadType, t.convert(packet.Payload)
	if stream == codec.AudioStream {
		payloadType, payload = b.keypad.press(l, &packet.Header, t.to, payload)
	}
	l.send(now, packet.Header, payloadType, payload)
	return true
}

// HasText reports whether the PSAP has accepted real-time text.
func (b *Bridge) HasText() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.line(codec.TextStream) != nil
}

// Type queues real-time text for the PSAP. It returns false if the queue is full.
func (b *Bridge) Type(text string) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	defer b.schedule(time.Now())
	return b.text.Write(text)
}

func (b *Bridge) sendText(now time.Time, l *line) {
	t140 := l.agreed[0]
	format, payloadType := rtt.Format{PayloadType: t140.PayloadType, Rate: rtt.DefaultRate}, t140.PayloadType
	if rate, err := strconv.ParseUint(t140.Parameter("cps", ""), 10, 16); err == nil && rate > 0 {
		format.Rate = int(rate)
	}
	if red, ok := l.auxiliary(redundancy); ok {
		format.Generations = min(strings.Count(red.Parameters, "/"), rtt.Generations)
		if red.Parameters == "" {
			format.Generations = rtt.Generations
		}
		if format.Generations > 0 {
			payloadType = red.PayloadType
		}
	}
	var passed time.Duration
	if l.sent.at.IsZero() {
		l.startText(now)
	} else {
		// Count in whole milliseconds, so that a redundant block's offset gives exactly its original timestamp.
		passed = max(now.Sub(l.sent.at).Truncate(time.Millisecond), time.Millisecond)
		now = l.sent.at.Add(passed)
	}
	h := rtp.Header{SequenceNumber: l.sent.sequence + 1, Timestamp: l.sent.timestamp + uint32(passed.Milliseconds())}
	var payload []byte
	payload, h.Marker = b.text.Next(now, format)
	l.send(now, h, payloadType, payload)
}

// startText derives the first text packet's numbers from the clock. Text is never sent faster than the clock advances,
// so a process that resumes the call continues with higher numbers.
func (l *line) startText(now time.Time) {
	ms := now.UnixMilli() + int64(l.leg.id) // The id is random, and is saved with the leg.
	first := rtp.Header{SequenceNumber: uint16(ms / rtt.Interval.Milliseconds()), Timestamp: uint32(ms)}
	if l.sent.resumed {
		first.SequenceNumber++ // The previous process may have sent a packet in this same interval.
	}
	l.sent.start(&first)
}

// receive processes a packet from the PSAP. It returns either a packet for the terminal, written to buffer,
// or an event to deliver to the terminal once the lock is released, or neither.
func (b *Bridge) receive(buffer []byte, stream uint8, raw []byte, from netip.AddrPort, control bool) (down []byte, notify func(Terminal)) {
	b.mu.Lock()
	defer b.mu.Unlock()
	defer func() {
		if recover() != nil { // A panic in a library's parser counts as a malformed packet.
			notify = Terminal.Stray
		}
	}()
	l, now := b.line(stream), time.Now()
	if l == nil {
		return nil, nil // Media may arrive before the SDP answer.
	}
	control = control || len(raw) > 1 && raw[1] >= 192 && raw[1] <= 223 // RFC 5761 §4
	if control && l.rank(from) == 0 || !control && !l.acceptsSource(now, from) {
		return nil, Terminal.Stray
	}
	raw, err := l.in.decrypt(raw, control)
	if err != nil {
		return nil, Terminal.Stray
	} else if control {
		return nil, l.takeReport(now, raw)
	}
	packet, ok := codec.Parse(raw)
	t := b.translateDown(stream, packet.PayloadType)
	if !ok || !t.known {
		return nil, Terminal.Stray
	}
	l.source, l.lastReceived = from, now
	b.lastReceived = now
	l.received.record(now, packet.Header, b.routes[stream].rate)
	if stream == codec.AudioStream {
		b.down.record(packet.Header)
	}
	switch {
	case stream == codec.TextStream:
		text := l.text.Receive(now, packet.SSRC, packet.SequenceNumber, packet.Payload, t.from.Is(redundancy))
		b.schedule(now)
		if text != "" {
			return nil, func(to Terminal) { to.Text(text) }
		}
	case t.carried && len(packet.Payload) > 0:
		return codec.Append(buffer, packet.Header, t.to.PayloadType, t.convert(packet.Payload)), nil
	case strings.HasPrefix(strings.ToLower(t.from.Encoding), "telephone-event/"):
		if digit, ok := l.takeKey(packet); ok {
			return nil, func(to Terminal) { to.Key(digit) }
		}
	}
	return nil, nil
}
