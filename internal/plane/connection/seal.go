package connection

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/ecdh"
	"crypto/hpke"
	"encoding/binary"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
)

// The keys come from HPKE's exporter (RFC 9180 §9.8), because HPKE's own encryption works in one direction only and
// does not tolerate loss.
const (
	hpkeInfo = "emsvc connection"
	keySize  = 16
)

// Keys are all that either end must save to resume a connection.
type Keys struct {
	SiteKeyNumber uint8       `json:"site_key_number"`
	Encapsulated  sitekey.Key `json:"encapsulated"`
	Secret        sitekey.Key `json:"secret"` // the up key, then the down key
}

// ID returns the connection ID, which is the start of the encapsulated key. An eavesdropper therefore cannot race a
// set-up with a different one that has the same ID.
func (k Keys) ID() chain.ConnectionID {
	return chain.ConnectionID(binary.BigEndian.Uint64(k.Encapsulated[:]))
}

// AppendBinary implements [encoding.BinaryAppender].
func (k Keys) AppendBinary(b []byte) ([]byte, error) { return binary.Append(b, binary.BigEndian, k) }

// UnmarshalBinary implements [encoding.BinaryUnmarshaler].
func (k *Keys) UnmarshalBinary(b []byte) error {
	_, err := binary.Decode(b, binary.BigEndian, k)
	return err
}

// NewKeys makes the keys of a new connection to a site.
func NewKeys(to sitekey.SealingKey) (Keys, error) {
	public, err := hpke.DHKEM(ecdh.X25519()).NewPublicKey(to.Key[:])
	if err != nil {
		return Keys{}, err
	}
	encapsulated, sender, err := hpke.NewSender(public, hpke.HKDFSHA256(), hpke.ExportOnly(), []byte(hpkeInfo))
	if err != nil {
		return Keys{}, err
	}
	secret, err := sender.Export("", len(sitekey.Key{}))
	if err != nil {
		return Keys{}, err
	}
	return Keys{SiteKeyNumber: to.Number, Encapsulated: sitekey.Key(encapsulated), Secret: sitekey.Key(secret)}, nil
}

// AcceptKeys recovers the keys from a set-up, given the site's private keys by
// number. unsealer returns nil for a number that it does not have.
func AcceptKeys(f chain.Frame, unsealer func(number uint8) *ecdh.PrivateKey) (Keys, error) {
	e, err := parseEnvelope(f.Payload)
	if err != nil {
		return Keys{}, err
	}
	keys := Keys{SiteKeyNumber: e.siteKeyNumber, Encapsulated: e.encapsulated}
	if e.kind != setUp {
		return Keys{}, ErrUnknown
	} else if keys.ID() != f.Connection {
		return Keys{}, ErrForged
	}
	siteKey := unsealer(e.siteKeyNumber)
	if siteKey == nil {
		return Keys{}, ErrUnknown
	}
	private, err := hpke.NewDHKEMPrivateKey(siteKey)
	if err != nil {
		return Keys{}, err
	}
	recipient, err := hpke.NewRecipient(e.encapsulated[:], private, hpke.HKDFSHA256(), hpke.ExportOnly(), []byte(hpkeInfo))
	if err != nil {
		return Keys{}, ErrForged
	}
	secret, err := recipient.Export("", len(sitekey.Key{}))
	if err != nil {
		return Keys{}, err
	}
	keys.Secret = sitekey.Key(secret)
	return keys, nil
}

func newAEAD(key []byte) cipher.AEAD {
	block, err := aes.NewCipher(key)
	if err != nil {
		panic(err) // the size is a constant
	}
	aead, err := cipher.NewGCM(block)
	if err != nil {
		panic(err)
	}
	return aead
}

// The payload type is the first byte of a payload, and is not encrypted.
const (
	setUp   = 1
	sealed  = 2
	unknown = 3
)

const (
	nonceSize        = 12
	tagSize          = 16
	handoverSize     = 8
	sealedHeaderSize = 2 + nonceSize
	setUpHeaderSize  = sealedHeaderSize + len(sitekey.Key{}) + handoverSize
)

// Handover is the first hop: the node and port that a terminal sends its frames to.
type Handover struct {
	Node chain.MAC
	Port uint16
}

func (h Handover) append(b []byte) []byte {
	return binary.BigEndian.AppendUint16(append(b, h.Node[:]...), h.Port)
}

func parseHandover(b []byte) Handover { return Handover{chain.MAC(b), binary.BigEndian.Uint16(b[6:])} }

// starts reports whether the chain's first hop is h.
func (h Handover) starts(c chain.Chain) bool {
	if c.Len() == 0 {
		return false
	}
	first := c.Hop(c.Len() - 1)
	return h == Handover{first.Node, first.Port}
}

// envelope is a parsed payload that has not been decrypted.
type envelope struct {
	kind, siteKeyNumber uint8
	encapsulated        sitekey.Key // of a set-up
	handover            Handover    // of a set-up
	epoch               uint64
	counter             uint32
	header, ciphertext  []byte
}

func parseEnvelope(payload []byte) (e envelope, err error) {
	if len(payload) < 2 {
		return e, ErrMalformed
	}
	e.kind, e.siteKeyNumber = payload[0], payload[1]
	size := sealedHeaderSize
	switch e.kind {
	case unknown:
		return e, nil
	case setUp:
		size = setUpHeaderSize
	case sealed:
	default:
		return e, ErrMalformed
	}
	if len(payload) <= size+tagSize {
		return e, ErrMalformed
	}
	e.header, e.ciphertext = payload[:size], payload[size:]
	if e.kind == setUp {
		e.encapsulated, e.handover = sitekey.Key(payload[2:]), parseHandover(payload[2+len(e.encapsulated):])
	}
	e.epoch, e.counter = binary.BigEndian.Uint64(e.nonce()), binary.BigEndian.Uint32(e.nonce()[8:])
	return e, nil
}

func (e envelope) nonce() []byte { return e.header[len(e.header)-nonceSize:] }

// Unknown returns the PONA's reply to a frame that it has no key for, which asks the terminal to set up again. The
// reply cannot be authenticated, but a terminal that obeys a forged one loses nothing.
func Unknown(to chain.Frame) chain.Frame {
	return chain.Frame{Kind: chain.Down, Connection: to.Connection, Chain: to.Chain, Payload: []byte{unknown, 0}}
}

// replayWindow remembers which of the latest 64 counters have been seen (RFC 4303 §3.4.3).
type replayWindow struct {
	highest uint32
	seen    uint64
}

func (w *replayWindow) admit(counter uint32) bool {
	if counter > w.highest {
		w.seen, w.highest = w.seen<<(counter-w.highest)|1, counter
		return true
	}
	bit := uint64(1) << (w.highest - counter)
	if bit == 0 || w.seen&bit != 0 {
		return false
	}
	w.seen |= bit
	return true
}
