package cluster

import (
	"encoding/binary"

	"github.com/emsvc/emsvc/chain"
)

type frameType uint8

const (
	heartbeatFrame frameType = iota + 1
	leaveFrame
	recordFrame
	messageFrame
	questionFrame
	answerFrame
)

// runID is a random number that identifies one process's membership, from Join to Close.
type runID uint64

// frame is the plaintext of one message on core NATS.
type frame struct {
	kind     frameType
	from     chain.MAC
	run      runID
	sequence uint64
	question uint64 // ties an answer to its question
	topic    Topic
	payload  []byte
}

func (f frame) append(b []byte) []byte {
	b = append(append(b, byte(f.kind)), f.from[:]...)
	b = appendNumbers(b, uint64(f.run), f.sequence, f.question)
	return append(appendText(b, string(f.topic)), f.payload...)
}

func decodeFrame(b []byte) (frame, error) {
	r := reader{rest: b}
	f := frame{kind: frameType(r.fixed(1)[0]), from: r.mac(), run: runID(r.number()), sequence: r.number(), question: r.number(), topic: Topic(r.text())}
	f.payload = r.rest
	return f, r.err
}

func appendNumbers(b []byte, numbers ...uint64) []byte {
	for _, n := range numbers {
		b = binary.BigEndian.AppendUint64(b, n)
	}
	return b
}

func appendText(b []byte, text string) []byte {
	return append(binary.AppendUvarint(b, uint64(len(text))), text...)
}

// reader decodes fields. Once the input has run out it sets err and returns zeros, so that a decoder checks only once, at its end.
type reader struct {
	rest []byte
	err  error
}

func (r *reader) fixed(size int) (b []byte) {
	if len(r.rest) < size {
		r.rest, r.err = nil, errUnreadable
		return make([]byte, size)
	}
	b, r.rest = r.rest[:size], r.rest[size:]
	return b
}

func (r *reader) number() uint64 { return binary.BigEndian.Uint64(r.fixed(8)) }

func (r *reader) mac() chain.MAC { return chain.MAC(r.fixed(len(chain.MAC{}))) }

func (r *reader) text() string {
	size, n := binary.Uvarint(r.rest)
	if n <= 0 || size > uint64(len(r.rest)-n) {
		r.rest, r.err = nil, errUnreadable
		return ""
	}
	return string(r.fixed(n + int(size))[n:])
}
