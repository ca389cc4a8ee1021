// Package link encodes the payloads of link frames, which go no further than
// the next node. docs/protocol.md describes them.
package link

import (
	"encoding/binary"
	"errors"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
)

// The first byte of a payload. The datapath knows the first three.
const (
	typeSolicit = iota + 1
	typeOffer
	typeProbe
	typeHello
	typeChallenge
	typeProof
	typeRequest
	typeRevocations
	typePage
)

// ErrMalformed means that a payload is cut short or of an unknown type.
var ErrMalformed = errors.New("malformed link message")

// Message is one of the types of this package.
type Message interface {
	Encode() []byte
}

// NoRank is the rank of a node that knows no live way to a PONA.
const NoRank = 255

// DrainingRank is added to the rank in an offer whose PONA is draining, so that terminals try it last.
const DrainingRank = 64

// offerSize is also the size of the questions, so that answers amplify nothing.
const offerSize = 48

// Solicit is a terminal's question: who can take a call?
type Solicit struct{}

// Encode implements [Message].
func (Solicit) Encode() []byte { return (&[offerSize]byte{typeSolicit})[:] }

// Probe is a node's question to one neighbour: is your datapath there?
type Probe struct{}

// Encode implements [Message].
func (Probe) Encode() []byte { return (&[offerSize]byte{typeProbe})[:] }

// Offer answers a [Solicit] or a [Probe].
type Offer struct {
	Rank    uint8 // hops between the node and its PONA, perhaps plus [DrainingRank]
	Node    chain.MAC
	Port    uint16
	SiteKey sitekey.SealingKey
	_       [5]byte
}

// Encode implements [Message].
func (o Offer) Encode() []byte { return put([]byte{typeOffer}, o) }

// Challenge asks a neighbour to show that its hellos are its own, and new.
type Challenge struct{ Nonce [16]byte }

// Encode implements [Message].
func (c Challenge) Encode() []byte { return put([]byte{typeChallenge}, c) }

// Proof answers a [Challenge].
type Proof struct {
	Counter   uint32 // of the prover's latest hello
	Signature sitekey.Signature
}

// Encode implements [Message].
func (p Proof) Encode() []byte { return put([]byte{typeProof}, p) }

// Proving is the purpose of a proof's signature.
const Proving sitekey.Purpose = "proof"

// Statement is what a proof signs. The addresses tie it to one link.
type Statement struct {
	Challenge
	Challenger, Prover chain.MAC
	Session            uint64
	Counter            uint32
}

// Signed returns the bytes to sign.
func (s Statement) Signed() []byte { return put(nil, s) }

// Request asks the PONA above for a sequence number that the sender may use.
// It carries an announcement, so that nobody can ask for more than one step.
type Request struct {
	Exceed bool // more than the announcement's number, rather than as much
	Announcement
}

// Wanted is the lowest sequence number that satisfies the request.
func (r Request) Wanted() uint64 {
	if r.Exceed {
		return r.Sequence + 1
	}
	return r.Sequence
}

// Encode implements [Message].
func (r Request) Encode() []byte { return put(put([]byte{typeRequest}, r.Exceed), r.Announcement) }

// Decode reads a payload. Bytes after a message are for later versions, and ignored.
func Decode(payload []byte) (Message, error) {
	m, err := decode(payload)
	if err != nil {
		return nil, err // not a zero Offer, which would pass for the best of all
	}
	return m, nil
}

func decode(payload []byte) (Message, error) {
	if len(payload) == 0 {
		return nil, ErrMalformed
	}
	rest := payload[1:]
	switch payload[0] {
	case typeSolicit:
		return Solicit{}, nil
	case typeProbe:
		return Probe{}, nil
	case typeOffer:
		return take[Offer](&rest)
	case typeHello:
		return decodeHello(rest)
	case typeChallenge:
		return take[Challenge](&rest)
	case typeProof:
		return take[Proof](&rest)
	case typeRequest:
		return take[Request](&rest)
	case typeRevocations:
		return decodeRevocations(rest)
	case typePage:
		return take[Page](&rest)
	case typeNotice:
		return take[Notice](&rest)
	case typeAsk:
		return decodeAsk(rest)
	case typeCookie:
		return take[Cookie](&rest)
	case typePiece:
		return decodePiece(rest)
	}
	return nil, ErrMalformed
}

// put appends a value of fixed size, field by field.
func put[T any](b []byte, value T) []byte {
	b, err := binary.Append(b, binary.BigEndian, value)
	if err != nil {
		panic(err) // T is not of fixed size
	}
	return b
}

// take is the inverse of put.
func take[T any](b *[]byte) (value T, err error) {
	n, err := binary.Decode(*b, binary.BigEndian, &value)
	if err != nil {
		return value, ErrMalformed
	}
	*b = (*b)[n:]
	return value, nil
}
