package sitekey

import (
	"crypto/ecdh"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"os"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/util/statefile"
)

// FirstKeyNumber is the lowest key number. A hop with number 0 is tagged with a key that an unenrolled node generated
// itself, and is never verified.
const FirstKeyNumber = 1

var secretFormat = statefile.Format[Key]{Name: "site secret", Version: 1}

// Secret is a site's root secret. Only the site's PONAs have it.
type Secret struct {
	secret Key
	Signer
}

// NewSecret returns the secret that consists of 32 random bytes.
func NewSecret(secret Key) *Secret {
	s := &Secret{secret: secret}
	s.Signer = NewSigner(s.derive("signing", nil))
	return s
}

// OpenSecret reads the secret at path, or makes one there.
func OpenSecret(path string) (*Secret, error) {
	secret, err := secretFormat.Read(path)
	if errors.Is(err, os.ErrNotExist) {
		rand.Read(secret[:])
		err = secretFormat.Create(path, secret)
		if errors.Is(err, os.ErrExist) {
			secret, err = secretFormat.Read(path) // another process was first
		}
	}
	if err != nil {
		return nil, err
	}
	if secret == (Key{}) { // anybody could derive the keys
		return nil, fmt.Errorf("%s: holds no secret: restore the file from a backup, or from another PONA of the site", path)
	}
	return NewSecret(secret), nil
}

func (s *Secret) derive(purpose Purpose, context []byte) Key {
	key, err := hkdf.Expand(sha256.New, s.secret[:], string(purpose.prefix(context)), len(Key{}))
	if err != nil {
		panic(err) // only for lengths that we never ask for
	}
	return Key(key)
}

// Unsealer returns the private half of a sealing key.
func (s *Secret) Unsealer(number uint8) *ecdh.PrivateKey {
	seed := s.derive("sealing", []byte{number})
	key, err := ecdh.X25519().NewPrivateKey(seed[:])
	if err != nil {
		panic(err) // any 32 bytes are a key
	}
	return key
}

// Sealing returns the public half of a sealing key.
func (s *Secret) Sealing(number uint8) SealingKey {
	return SealingKey{Number: number, Key: Key(s.Unsealer(number).PublicKey().Bytes())}
}

// Keys returns the site's first public keys.
func (s *Secret) Keys() Public {
	return Public{Signing: s.Public(), Sealing: s.Sealing(FirstKeyNumber)}
}

// HopKey returns the key that an enrolled node tags its hops with.
func (s *Secret) HopKey(node chain.MAC, number uint8) chain.Key {
	key := s.derive("hop", append(node[:], number))
	return chain.Key(key[:])
}

// Enroll derives the credentials of one node. They reveal nothing about the keys of any other node.
func (s *Secret) Enroll(node chain.MAC, number uint8) Credentials {
	seed := s.derive("identity", append(node[:], number))
	certificate := Certificate{Node: node, KeyNumber: number, Identity: NewSigner(seed).Public()}
	certificate.Signature = s.Sign(purposeCertificate, certificate.signed())
	return Credentials{Certificate: certificate, HopKey: HopKey(s.HopKey(node, number)), IdentitySeed: seed, Site: s.Keys()}
}
