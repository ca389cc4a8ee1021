package connection

import (
	"encoding/binary"
	"time"

	"github.com/emsvc/emsvc/chain"
)

// Messages use stop-and-wait: one segment is in flight at a time. That is enough because messages are few and short and
// the round trip is a LAN's, and it leaves nothing to renegotiate when one end restarts.
const (
	segmentFirst = 1
	segmentLast  = 2

	segmentHeaderSize = 4 + 1
	// segmentSize lets a segment fit a set-up.
	segmentSize = chain.MaxPayload - setUpHeaderSize - tagSize - 1 - segmentHeaderSize
	// MaxMessage is the longest encoded message.
	MaxMessage = 16 << 10
	// maxQueued bounds what a peer that never acknowledges can make us hold.
	maxQueued = 2048
)

// retransmitAfter returns the retransmission timeout. It stays short for long enough to get through heavy loss, and
// then backs off, so as not to overload a PONA that is only busy.
func retransmitAfter(attempts int) time.Duration {
	switch {
	case attempts <= 20:
		return 50 * time.Millisecond
	case attempts <= 60:
		return 100 * time.Millisecond
	}
	return 500 * time.Millisecond
}

// stream is the state of reliable message delivery, in both directions.
type stream struct {
	queue    [][]byte
	offset   int    // of the segment in flight, within queue[0]
	sequence uint32 // of the last segment that was acknowledged or abandoned
	due      time.Time
	attempts int

	received   uint32
	assembling []byte // nil between messages
}

// Send queues a message. It drops one longer than [MaxMessage], which the other
// end would never acknowledge, and which would hold up all that follow.
func (c *Conn) Send(m Message) {
	if encoded := m.encode(); len(encoded) <= MaxMessage && len(c.queue) < maxQueued {
		c.queue = append(c.queue, encoded)
	}
}

// Pending reports whether a message has yet to be acknowledged.
func (c *Conn) Pending() bool { return len(c.queue) > 0 }

// Abandon gives up on the pending messages.
func (c *Conn) Abandon() {
	c.queue = nil
	c.nextSegment(0)
}

// Queued returns the number of messages that have not been acknowledged.
func (c *Conn) Queued() int { return len(c.queue) }

// Deadline returns when to call [Conn.Flush] again, if anything is [Conn.Pending].
func (c *Conn) Deadline() time.Time { return c.due }

func (s *stream) nextSegment(offset int) {
	s.offset, s.due, s.attempts = offset, time.Time{}, 0
	s.sequence++
}

func (s *stream) restartStream() {
	s.received, s.assembling = 0, nil
	if s.offset > 0 {
		s.nextSegment(0) // the earlier parts of this message went to the old process
	}
	s.due = time.Time{}
}

// earnCredit allows three more segments for a received frame. This is the anti-amplification limit of QUIC (RFC 9000
// §8.1), for a terminal that has not acknowledged anything. A real terminal keeps sending, and so earns more.
func (c *Conn) earnCredit() {
	const perFrame = 3
	if c.unconfirmed && c.credit == 0 {
		c.due = time.Time{}
	}
	c.credit = perFrame
}

func (c *Conn) transmit(now time.Time) {
	if !c.Pending() || now.Before(c.due) {
		return
	}
	if c.unconfirmed && c.credit == 0 {
		c.due = now.Add(time.Hour)
		return
	}
	c.credit = max(c.credit-1, 0)
	rest, flags := c.queue[0][c.offset:], byte(0)
	if c.offset == 0 {
		flags |= segmentFirst
	}
	if len(rest) <= segmentSize {
		flags |= segmentLast
	}
	header := append(binary.BigEndian.AppendUint32(nil, c.sequence+1), flags)
	c.emit(c.chain, recordSegment, header, rest[:min(len(rest), segmentSize)])
	c.attempts++
	c.due = now.Add(retransmitAfter(c.attempts))
}

func (c *Conn) receiveAck(body []byte) {
	if len(body) < 12 || !c.Pending() ||
		binary.BigEndian.Uint64(body) != c.epoch || binary.BigEndian.Uint32(body[8:]) != c.sequence+1 {
		return
	}
	offset := c.offset + segmentSize
	if offset >= len(c.queue[0]) {
		c.queue, offset = c.queue[1:], 0
	}
	c.nextSegment(offset)
}

func (c *Conn) receiveSegment(path chain.Chain, body []byte) (*Message, error) {
	if len(body) < segmentHeaderSize {
		return nil, ErrMalformed
	}
	sequence, flags, data := binary.BigEndian.Uint32(body), body[4], body[segmentHeaderSize:]
	first := flags&segmentFirst != 0
	if sequence > c.received && !first && c.assembling == nil {
		// We restarted in the middle of a message. Send no acknowledgement: the sender starts the message again once
		// the ping has shown it our new epoch.
		c.Ping()
		return nil, nil
	}
	c.emit(path, recordAck, binary.BigEndian.AppendUint64(nil, c.peer.epoch), body[:4])
	if sequence <= c.received {
		return nil, nil
	}
	c.received = sequence
	if first {
		c.assembling = []byte{}
	}
	c.assembling = append(c.assembling, data...)
	if len(c.assembling) > MaxMessage {
		c.assembling = nil
		return nil, ErrMalformed
	}
	if flags&segmentLast == 0 {
		return nil, nil
	}
	whole := c.assembling
	c.assembling = nil
	return decodeMessage(whole)
}
