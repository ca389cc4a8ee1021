// Package link encodes and decodes the payloads of link frames, which travel one hop and are never forwarded by the
// datapath. They carry discovery, routing, neighbour authentication, paging and public alerts. docs/reference/protocol.md
// describes the wire format.
package link

import (
	"encoding/binary"
	"errors"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
)

// The message type is the first byte of a payload. The eBPF datapath handles the first three types itself.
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

// NoRank is the rank of a node that has no working route to a PONA.
const NoRank = 255

// DrainingRank is added to the rank in an offer whose PONA is draining, so that terminals try it last.
const DrainingRank = 64

// offerSize is the size of an offer. Solicitations and probes are padded to it, so that replies cannot amplify a flood.
const offerSize = 48

// Solicit is sent by a terminal to discover the nodes that can take a call.
type Solicit struct{}

// Encode implements [Message].
func (Solicit) Encode() []byte { return (&[offerSize]byte{typeSolicit})[:] }

// Probe is sent by a node to check that a neighbour's datapath is running.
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

// Challenge asks a neighbour to prove that it sent its hellos, and that they are not replayed.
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

// Request asks the upstream PONA for a higher sequence number (a Babel seqno request). It carries a signed
// announcement, so that a request can raise the number by one at most.
type Request struct {
	Exceed bool // the number must be greater than the announcement's, and not just equal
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
		return nil, err // A zero Offer must not be returned: its rank of 0 is the best possible.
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

// take decodes a value of fixed size from the start of b, and advances b past it.
func take[T any](b *[]byte) (value T, err error) {
	n, err := binary.Decode(*b, binary.BigEndian, &value)
	if err != nil {
		return value, ErrMalformed
	}
	*b = (*b)[n:]
	return value, nil
}
