package sitekey

import (
	"encoding/hex"
	"fmt"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/util/statefile"
)

const purposeCertificate Purpose = "certificate"

// Certificate is the site's signed statement that an identity key belongs to one of its nodes.
type Certificate struct {
	Node      chain.MAC `json:"node"`
	KeyNumber uint8     `json:"key_number"`
	Identity  Key       `json:"identity"`
	Signature Signature `json:"signature"`
}

func (c Certificate) signed() []byte { return append(append(c.Node[:], c.KeyNumber), c.Identity[:]...) }

// IssuedBy reports whether the site with this signing key made the certificate.
func (c Certificate) IssuedBy(signing Key) bool {
	return signing.Verifies(purposeCertificate, c.signed(), c.Signature)
}

// HopKey is a [chain.Key] that is hexadecimal in files.
type HopKey chain.Key

// MarshalText implements [encoding.TextMarshaler].
func (k HopKey) MarshalText() ([]byte, error) { return hex.AppendEncode(nil, k[:]), nil }

// UnmarshalText implements [encoding.TextUnmarshaler].
func (k *HopKey) UnmarshalText(text []byte) error { return unhex(k[:], text) }

// Credentials are the contents of a relay's key file.
type Credentials struct {
	Certificate  Certificate `json:"certificate"`
	HopKey       HopKey      `json:"hop_key"`
	IdentitySeed Key         `json:"identity_seed"`
	Site         Public      `json:"site"`
}

var credentialsFormat = statefile.Format[Credentials]{Name: "relay key", Version: 1}

// Encode returns the key file.
func (c Credentials) Encode() ([]byte, error) { return credentialsFormat.Encode(c) }

// ReadCredentials reads and checks a key file.
func ReadCredentials(path string) (*Credentials, error) {
	c, err := credentialsFormat.Read(path)
	if err != nil {
		return nil, err
	}
	if c.HopKey == (HopKey{}) || !c.Certificate.IssuedBy(c.Site.Signing) || NewSigner(c.IdentitySeed).Public() != c.Certificate.Identity {
		return nil, fmt.Errorf("%s: its keys do not belong together: make it again with `pona enroll`", path)
	}
	return &c, nil
}
