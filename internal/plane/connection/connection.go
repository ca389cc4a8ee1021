// Package connection is the sealed channel between a terminal and its PONA:
// messages that arrive once and in order, and media that may be lost. It has no
// sockets and no clock. docs/protocol.md describes the wire.
//
// Each process that takes up a connection draws a random epoch, which makes its
// nonces unique without anything being written to disk. The other end believes
// a new epoch, or a new chain, once a challenge sent there has been answered.
package connection

import (
	"bytes"
	"crypto/cipher"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"math"
	"time"

	"github.com/emsvc/emsvc/chain"
)

// The reasons why a frame is refused.
var (
	ErrMalformed    = errors.New("malformed payload")
	ErrForged       = errors.New("not sealed with the connection's key")
	ErrReplayed     = errors.New("seen before")
	ErrMisdelivered = errors.New("came through another node than it was handed to")
	ErrUnproven     = errors.New("from an epoch that has yet to answer a challenge")
	ErrUnknown      = errors.New("the PONA does not know the connection")
)

// The first byte of what is sealed.
const (
	recordSegment = iota + 1
	recordAck
	recordMedia
	recordChallenge
	recordResponse
	recordPing
	recordPong
	recordFragment
)

const (
	challengeSize = 16
	// MaxMedia is the longest media packet that takes one frame.
	MaxMedia = chain.MaxPayload - setUpFront - tagSize - 2
	// lateBy is how long a terminal must have had no answer before it sets up
	// again. Less is a frame that strayed to another PONA while a relay rerouted.
	lateBy = 400 * time.Millisecond
)

// Conn is one end of a connection. It is not safe for concurrent use.
type Conn struct {
	keys       Keys
	atPONA     bool
	seal, open cipher.AEAD
	epoch      uint64
	counter    uint32

	peer     peer
	chain    chain.Chain // at the PONA, the way down
	handover Handover    // at the terminal
	setUp    bool        // at the terminal: the PONA may not have the keys
	heard    time.Time
	echoed   time.Time
	doubted  bool // at the PONA: it has yet to acknowledge anything
	credit   int  // segments that may be sent meanwhile
	// challengeKey changes with each answer, so that none is good twice.
	challengeKey [32]byte

	stream
	fragments fragments
	outgoing  []chain.Frame
}

type peer struct {
	// first says that the keys are new, so that no frame can be from an earlier epoch.
	first, known bool
	epoch        uint64
	window       replayWindow
}

// Dial is the terminal's end of a new connection.
func Dial(keys Keys) *Conn {
	c := Redial(keys)
	c.peer.first = true
	return c
}

// Redial is the terminal's end of a connection that an earlier process made.
func Redial(keys Keys) *Conn {
	c := newConn(keys, keys.Secret[:keySize], keys.Secret[keySize:])
	c.setUp = true
	return c
}

// Accept is the PONA's end of a connection that it has no record of.
func Accept(keys Keys) *Conn {
	c := Resume(keys, nil)
	c.doubted = true
	c.peer.first = true
	return c
}

// Resume is the PONA's end of a connection that was saved with its chain.
func Resume(keys Keys, down chain.Chain) *Conn {
	c := newConn(keys, keys.Secret[keySize:], keys.Secret[:keySize])
	c.atPONA, c.chain = true, down
	return c
}

func newConn(keys Keys, seal, open []byte) *Conn {
	c := &Conn{keys: keys, seal: newAEAD(seal), open: newAEAD(open)}
	c.newEpoch()
	rand.Read(c.challengeKey[:])
	return c
}

func (c *Conn) newEpoch() {
	var epoch [8]byte
	rand.Read(epoch[:])
	c.epoch, c.counter = binary.BigEndian.Uint64(epoch[:]), 0
}

// Keys returns what to save.
func (c *Conn) Keys() Keys { return c.keys }

// Chain returns, at the PONA, the chain that is proven to lead to the terminal.
func (c *Conn) Chain() chain.Chain { return c.chain }

// Heard is when the other end last showed that it is there.
func (c *Conn) Heard() time.Time { return c.heard }

// Echoed is when the other end last showed that it hears us. Its media shows only that we hear it.
func (c *Conn) Echoed() time.Time { return c.echoed }

// HandTo says, at the terminal, which node its frames are given to from now on.
func (c *Conn) HandTo(h Handover) { c.handover, c.due, c.attempts = h, time.Time{}, 0 }

// Received is what one frame brought.
type Received struct {
	Message *Message
	Stream  uint8
	Media   []byte
	// Moved says, at the PONA, that [Conn.Chain] has changed.
	Moved bool
	// Restarted says that the other end has lost all but the keys.
	Restarted bool
	// Echo says that the frame answers one of ours, as for [Conn.Echoed].
	Echo bool
}

// Receive takes a frame of this connection, and keeps no reference to it.
func (c *Conn) Receive(now time.Time, f chain.Frame) (Received, error) {
	return c.ReceiveInto(nil, now, f)
}

// ReceiveInto is [Conn.Receive] with a buffer, into which [Received.Media] may point.
func (c *Conn) ReceiveInto(buffer []byte, now time.Time, f chain.Frame) (Received, error) {
	e, err := parseEnvelope(f.Payload)
	switch {
	case err != nil:
		return Received{}, err
	case c.atPONA && e.kind == unknown, !c.atPONA && e.kind == setUp:
		return Received{}, ErrMalformed
	case e.kind == unknown:
		if !c.setUp && now.Sub(c.echoed) >= lateBy {
			c.setUp = true
			c.Ping()
		}
		return Received{}, ErrUnknown
	}
	plain, err := c.open.Open(buffer[:0], e.nonce(), e.ciphertext, e.front)
	if err != nil {
		return Received{}, ErrForged
	}
	record, body := plain[0], plain[1:]
	// Before the replay window, so that a copy cannot use up the real frame's counter.
	if e.kind == setUp && !e.handover.starts(f.Chain) ||
		record == recordResponse && c.atPONA && (len(body) < challengeSize+handoverSize || !parseHandover(body[challengeSize:]).starts(f.Chain)) {
		return Received{}, ErrMisdelivered
	}
	if c.peer.first {
		c.peer, c.chain = peer{known: true, epoch: e.epoch}, bytes.Clone(f.Chain)
	}
	if !c.peer.known || e.epoch != c.peer.epoch {
		return c.receiveUnproven(now, e, f.Chain, record, body)
	}
	if !c.peer.window.admit(e.counter) {
		return Received{}, ErrReplayed
	}
	c.heard = now
	c.earnCredit()
	received := Received{Echo: record == recordAck || record == recordPong || record == recordChallenge}
	if received.Echo {
		c.echoed, c.setUp, c.doubted = now, false, false
	}
	if c.atPONA && !bytes.Equal(f.Chain, c.chain) {
		if received.Moved = c.answers(e.epoch, f.Chain, record, body); received.Moved {
			c.chain, c.due = bytes.Clone(f.Chain), time.Time{}
		}
	}
	err = c.receiveRecord(f.Chain, record, body, &received)
	return received, err
}

func (c *Conn) receiveUnproven(now time.Time, e envelope, path chain.Chain, record byte, body []byte) (Received, error) {
	if record == recordChallenge {
		c.respond(path, body) // or two ends that both restarted would wait for each other
	}
	if !c.answers(e.epoch, path, record, body) {
		return Received{}, ErrUnproven
	}
	received := Received{Restarted: true, Echo: true, Moved: c.atPONA && !bytes.Equal(path, c.chain)}
	c.peer = peer{known: true, epoch: e.epoch, window: replayWindow{highest: e.counter, seen: math.MaxUint64}}
	c.chain, c.heard, c.echoed, c.setUp, c.doubted = bytes.Clone(path), now, now, false, false
	c.restartStream()
	return received, nil
}

// answers reports whether a record proves an epoch and a chain, and else
// challenges them. The challenge is computed, not stored, so frames replayed
// from elsewhere cannot displace the one that the real terminal is answering.
func (c *Conn) answers(epoch uint64, path chain.Chain, record byte, body []byte) bool {
	mac := hmac.New(sha256.New, c.challengeKey[:])
	mac.Write(binary.BigEndian.AppendUint64(nil, epoch))
	mac.Write(path)
	challenge := mac.Sum(nil)[:challengeSize]
	if record != recordResponse {
		c.emit(path, recordChallenge, challenge)
		return false
	}
	if len(body) < challengeSize || !hmac.Equal(body[:challengeSize], challenge) {
		return false
	}
	rand.Read(c.challengeKey[:])
	return true
}

func (c *Conn) respond(path chain.Chain, challenge []byte) {
	if len(challenge) >= challengeSize {
		c.emit(path, recordResponse, challenge[:challengeSize], c.handover.append(nil))
		c.due = time.Time{} // what we sent before was not believed
	}
}

func (c *Conn) receiveRecord(path chain.Chain, record byte, body []byte, received *Received) (err error) {
	switch record {
	case recordSegment:
		received.Message, err = c.receiveSegment(path, body)
	case recordAck:
		c.receiveAck(body)
	case recordMedia:
		if len(body) == 0 {
			return ErrMalformed
		}
		received.Stream, received.Media = body[0], body[1:]
	case recordFragment:
		received.Stream, received.Media, err = c.fragments.gather(body)
	case recordChallenge:
		c.respond(path, body)
	case recordPing:
		c.emit(path, recordPong)
	}
	return err
}

// Ping asks the other end for a sign of life, and shows the PONA the current chain.
func (c *Conn) Ping() { c.emit(c.chain, recordPing) }

// Probe returns, at the terminal, a ping to hand to some other node. The answer comes back that way,
// and moves nothing. There is none while the terminal sends set-ups, which name their node.
func (c *Conn) Probe() (chain.Frame, bool) {
	if c.setUp {
		return chain.Frame{}, false
	}
	c.Ping()
	last := len(c.outgoing) - 1
	probe := c.outgoing[last]
	c.outgoing = c.outgoing[:last]
	return probe, true
}

func (c *Conn) emit(path chain.Chain, record byte, parts ...[]byte) {
	f := c.sealInto(make([]byte, 0, chain.MaxPayload), record, parts...)
	if c.atPONA {
		f.Chain = bytes.Clone(path)
	}
	c.outgoing = append(c.outgoing, f)
}

// sealInto returns a frame for the proven chain.
func (c *Conn) sealInto(buffer []byte, record byte, parts ...[]byte) chain.Frame {
	if c.counter == math.MaxUint32 {
		c.newEpoch()
	}
	c.counter++
	b := buffer[:0]
	b = append(b, sealed, c.keys.SiteKeyNumber)
	if c.setUp {
		b[0] = setUp
		b = c.handover.append(append(b, c.keys.Encapsulated[:]...))
	}
	b = binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint64(b, c.epoch), c.counter)
	front := len(b)
	b = append(b, record)
	for _, part := range parts {
		b = append(b, part...)
	}
	ciphertext := c.seal.Seal(b[front:front], b[front-nonceSize:front], b[front:], b[:front])
	f := chain.Frame{Kind: chain.Up, Connection: c.keys.ID(), Payload: append(b[:front], ciphertext...)}
	if c.atPONA {
		f.Kind, f.Chain = chain.Down, c.chain
	}
	return f
}

// Flush returns the frames to send now. Call it after every other method, and at [Conn.Deadline].
func (c *Conn) Flush(now time.Time) []chain.Frame {
	c.transmit(now)
	frames := c.outgoing
	c.outgoing = nil
	return frames
}
