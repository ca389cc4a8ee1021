// Package sitekey derives every key of a site from the one secret that its PONAs share. It also defines the
// certificates, key files and revocations of enrolled relays.
package sitekey

import (
	"crypto/ed25519"
	"encoding/hex"
	"fmt"
)

// Key is a public key, a seed or a secret. In files it is hexadecimal.
type Key [32]byte

// Signature is an Ed25519 signature.
type Signature [ed25519.SignatureSize]byte

// SealingKey is the X25519 public key to which terminals encrypt their connection set-up.
type SealingKey struct {
	Number uint8 `json:"number"`
	Key    Key   `json:"key"`
}

// Public holds a site's public keys.
type Public struct {
	Signing Key        `json:"signing"`
	Sealing SealingKey `json:"sealing"`
}

// Purpose is a domain separation label. It keeps a signature or key made for one use from being valid for another.
type Purpose string

func (p Purpose) prefix(message []byte) []byte { return append([]byte("emsvc "+p+"\x00"), message...) }

// Verifies reports whether the holder of the public key k signed message.
func (k Key) Verifies(purpose Purpose, message []byte, signature Signature) bool {
	return ed25519.Verify(k[:], purpose.prefix(message), signature[:])
}

// Signer is an Ed25519 private key.
type Signer struct{ key ed25519.PrivateKey }

// NewSigner expands a seed.
func NewSigner(seed Key) Signer { return Signer{ed25519.NewKeyFromSeed(seed[:])} }

// Public returns the key that verifies s.
func (s Signer) Public() Key { return Key(s.key[ed25519.SeedSize:]) }

// Sign signs message.
func (s Signer) Sign(purpose Purpose, message []byte) Signature {
	return Signature(ed25519.Sign(s.key, purpose.prefix(message)))
}

// MarshalText implements [encoding.TextMarshaler].
func (k Key) MarshalText() ([]byte, error) { return hex.AppendEncode(nil, k[:]), nil }

// UnmarshalText implements [encoding.TextUnmarshaler].
func (k *Key) UnmarshalText(text []byte) error { return unhex(k[:], text) }

// MarshalText implements [encoding.TextMarshaler].
func (s Signature) MarshalText() ([]byte, error) { return hex.AppendEncode(nil, s[:]), nil }

// UnmarshalText implements [encoding.TextUnmarshaler].
func (s *Signature) UnmarshalText(text []byte) error { return unhex(s[:], text) }

func unhex(into, text []byte) error {
	if len(text) == 2*len(into) {
		if _, err := hex.Decode(into, text); err == nil {
			return nil
		}
	}
	return fmt.Errorf("a key or signature is not %d hexadecimal digits", 2*len(into))
}
