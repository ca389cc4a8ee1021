package cluster

import (
	"crypto/cipher"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"errors"

	"golang.org/x/crypto/chacha20poly1305"

	"github.com/emsvc/emsvc/internal/plane/sitekey"
)

// An envelope is an encrypted and authenticated message: the format version, a nonce, and the output of XChaCha20-Poly1305.
// The nonce is long enough to be chosen at random, so the PONAs that share the key need not coordinate their nonces.
const (
	formatVersion  = 1
	envelopeHeader = 1 + chacha20poly1305.NonceSizeX
)

var errUnreadable = errors.New("damaged, forged, or in another version's format")

// keys encrypt what a site sends through NATS, and disguise the names that it uses there.
type keys struct {
	aead   cipher.AEAD
	naming sitekey.Key
}

func newKeys(secret *sitekey.Secret) keys {
	sealing, naming := secret.ClusterKeys()
	aead, err := chacha20poly1305.NewX(sealing[:])
	if err != nil {
		panic(err) // only for a key of another size
	}
	return keys{aead, naming}
}

// name returns a keyed hash of parts, for use in a subject. It reveals nothing to anyone without the site secret.
func (k keys) name(parts ...string) string {
	mac := hmac.New(sha256.New, k.naming[:])
	for _, part := range parts {
		mac.Write(appendText(nil, part))
	}
	return hex.EncodeToString(mac.Sum(nil)[:16])
}

// seal encrypts plain into an envelope. The envelope opens only with the same label, which is its subject or its object's name.
func (k keys) seal(label string, plain []byte) []byte {
	envelope := make([]byte, envelopeHeader, envelopeHeader+len(plain)+k.aead.Overhead())
	envelope[0] = formatVersion
	rand.Read(envelope[1:])
	return k.aead.Seal(envelope, envelope[1:], plain, associatedData(label))
}

func (k keys) open(label string, envelope []byte) ([]byte, error) {
	if len(envelope) < envelopeHeader || envelope[0] != formatVersion {
		return nil, errUnreadable
	}
	plain, err := k.aead.Open(nil, envelope[1:envelopeHeader], envelope[envelopeHeader:], associatedData(label))
	if err != nil {
		return nil, errUnreadable
	}
	return plain, nil
}

func associatedData(label string) []byte {
	return append(append(make([]byte, 0, 1+len(label)), formatVersion), label...)
}
