// Package connection is the encrypted and authenticated channel between a terminal and its PONA. It carries signalling
// messages, which arrive once and in order, and media, which may be lost. It has no sockets, clock or goroutines.
// docs/reference/protocol.md describes the wire format.
//
// Each process that opens or resumes a connection picks a random epoch, which makes its nonces unique without a write
// to disk. The other end accepts a new epoch, or a new chain, only after a challenge sent there has been answered.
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
	ErrForged       = errors.New("not encrypted with the connection's key")
	ErrReplayed     = errors.New("seen before")
	ErrMisdelivered = errors.New("came through another node than it was handed to")
	ErrUnproven     = errors.New("from an epoch that has yet to answer a challenge")
	ErrUnknown      = errors.New("the PONA does not know the connection")
)

// The record type is the first byte of the plaintext.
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
	MaxMedia = chain.MaxPayload - setUpHeaderSize - tagSize - 2
	// setUpAgainAfter is how long a terminal must have had no reply before an Unknown makes it set up again. An earlier
	// Unknown is taken to come from another PONA, which received a frame while a relay was rerouting.
	setUpAgainAfter = 400 * time.Millisecond
)

// Conn is one end of a connection. It is not safe for concurrent use.
type Conn struct {
	keys       Keys
	atPONA     bool
	seal, open cipher.AEAD
	epoch      uint64
	counter    uint32

	peer        peer
	chain       chain.Chain // at the PONA: the proven path to the terminal
	handover    Handover    // at the terminal
	setUp       bool        // at the terminal: the PONA may not have the keys
	heard       time.Time
	echoed      time.Time
	unconfirmed bool // at the PONA: the terminal has not acknowledged anything yet
	credit      int  // segments that may be sent while it is unconfirmed
	// challengeKey changes with each correct response, so that a response cannot be replayed.
	challengeKey [32]byte

	stream
	fragments fragments
	outgoing  []chain.Frame
}

// peer is what is known about the other end's process.
type peer struct {
	// first says that the keys are new, so that no frame can be from an earlier epoch.
	first, known bool
	epoch        uint64
	window       replayWindow
}

// Dial returns the terminal's end of a new connection.
func Dial(keys Keys) *Conn {
	c := Redial(keys)
	c.peer.first = true
	return c
}

// Redial returns the terminal's end of a connection that an earlier process made.
func Redial(keys Keys) *Conn {
	c := newConn(keys, keys.Secret[:keySize], keys.Secret[keySize:])
	c.setUp = true
	return c
}

// Accept returns the PONA's end of a connection that it has no record of.
func Accept(keys Keys) *Conn {
	c := Resume(keys, nil)
	c.unconfirmed = true
	c.peer.first = true
	return c
}

// Resume returns the PONA's end of a connection that was saved with its chain.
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

// Keys returns the keys, which must be saved to resume the connection.
func (c *Conn) Keys() Keys { return c.keys }

// Chain returns, at the PONA, the chain that is proven to lead to the terminal.
func (c *Conn) Chain() chain.Chain { return c.chain }

// Heard returns when the last authenticated frame arrived from the other end.
func (c *Conn) Heard() time.Time { return c.heard }

// Echoed returns when the other end last replied to one of our frames. Media does not count, because it proves only one
// direction.
func (c *Conn) Echoed() time.Time { return c.echoed }

// HandTo sets, at the terminal, the node and port that it sends its frames to. A pending segment is resent at once.
func (c *Conn) HandTo(h Handover) { c.handover, c.due, c.attempts = h, time.Time{}, 0 }

// Received is the result of processing one frame.
type Received struct {
	Message *Message
	Stream  uint8
	Media   []byte
	// Moved says, at the PONA, that [Conn.Chain] has changed.
	Moved bool
	// Restarted says that the other end has restarted, and has lost all state but the keys.
	Restarted bool
	// Echo says that the frame answers one of ours, as for [Conn.Echoed].
	Echo bool
}

// Receive processes a frame of this connection, and keeps no reference to it.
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
		if !c.setUp && now.Sub(c.echoed) >= setUpAgainAfter {
			c.setUp = true
			c.Ping()
		}
		return Received{}, ErrUnknown
	}
	plain, err := c.open.Open(buffer[:0], e.nonce(), e.ciphertext, e.header)
	if err != nil {
		return Received{}, ErrForged
	}
	record, body := plain[0], plain[1:]
	// Check the first hop before the replay window, so that a copy sent over another path cannot use up the counter.
	if c.misdelivered(&e, f.Chain, record, body) {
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
		c.echoed, c.setUp, c.unconfirmed = now, false, false
	}
	if c.atPONA && !bytes.Equal(f.Chain, c.chain) {
		received.Moved = c.validatePath(e.epoch, f.Chain, record, body)
		if received.Moved {
			c.chain, c.due = bytes.Clone(f.Chain), time.Time{}
		}
	}
	err = c.receiveRecord(f.Chain, record, body, &received)
	return received, err
}

// misdelivered reports whether a set-up or a response entered the network at another port than the terminal named in it.
func (c *Conn) misdelivered(e *envelope, path chain.Chain, record byte, body []byte) bool {
	if e.kind == setUp && !e.handover.starts(path) {
		return true
	}
	if record != recordResponse || !c.atPONA {
		return false
	}
	return len(body) < challengeSize+handoverSize || !parseHandover(body[challengeSize:]).starts(path)
}

// receiveUnproven handles a record from a new epoch, which is accepted only if it answers our challenge.
func (c *Conn) receiveUnproven(now time.Time, e envelope, path chain.Chain, record byte, body []byte) (Received, error) {
	if record == recordChallenge {
		c.respond(path, body) // Otherwise two ends that both restarted would wait for each other.
	}
	if !c.validatePath(e.epoch, path, record, body) {
		return Received{}, ErrUnproven
	}
	received := Received{Restarted: true, Echo: true, Moved: c.atPONA && !bytes.Equal(path, c.chain)}
	c.peer = peer{known: true, epoch: e.epoch, window: replayWindow{highest: e.counter, seen: math.MaxUint64}}
	c.chain = bytes.Clone(path)
	c.heard, c.echoed = now, now
	c.setUp, c.unconfirmed = false, false
	c.restartStream()
	return received, nil
}

// validatePath reports whether a record is the correct response for an epoch and a chain. For any other type of record,
// it sends a challenge. The challenge is computed and not stored, so frames replayed from elsewhere cannot displace the
// challenge that the real terminal is answering.
func (c *Conn) validatePath(epoch uint64, path chain.Chain, record byte, body []byte) bool {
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
		c.due = time.Time{} // Retransmit at once: the other end dropped what we sent before.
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
		received.Stream, received.Media, err = c.fragments.reassemble(body)
	case recordChallenge:
		c.respond(path, body)
	case recordPing:
		c.emit(path, recordPong)
	}
	return err
}

// Ping requests a reply from the other end. From a terminal, it also shows the PONA the current chain.
func (c *Conn) Ping() { c.emit(c.chain, recordPing) }

// Probe returns, at the terminal, a ping to send through another node. The reply returns over that path, and the call
// does not move. Probe returns false while the terminal is sending set-ups, because those name their first hop.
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

// emit encrypts a record and queues it for [Conn.Flush]. At the PONA, the frame is sent down path.
func (c *Conn) emit(path chain.Chain, record byte, parts ...[]byte) {
	f := c.sealInto(make([]byte, 0, chain.MaxPayload), record, parts...)
	if c.atPONA {
		f.Chain = bytes.Clone(path)
	}
	c.outgoing = append(c.outgoing, f)
}

// sealInto encrypts a record into buffer, and returns a frame for the proven chain.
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
	header := len(b)
	b = append(b, record)
	for _, part := range parts {
		b = append(b, part...)
	}
	ciphertext := c.seal.Seal(b[header:header], b[header-nonceSize:header], b[header:], b[:header])
	f := chain.Frame{Kind: chain.Up, Connection: c.keys.ID(), Payload: append(b[:header], ciphertext...)}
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
