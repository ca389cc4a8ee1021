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

// An envelope is the format version, a nonce, and XChaCha20-Poly1305's output. That nonce is
// long enough to be random, so PONAs that share the key need not agree on anything.
const (
	formatVersion  = 1
	envelopeHeader = 1 + chacha20poly1305.NonceSizeX
)

var errUnreadable = errors.New("damaged, forged, or in another version's format")

// keys hide from NATS what a site puts there, and what it calls it.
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

// name returns a word for use in a subject, which means nothing without the site secret.
func (k keys) name(parts ...string) string {
	mac := hmac.New(sha256.New, k.naming[:])
	for _, part := range parts {
		mac.Write(appendText(nil, part))
	}
	return hex.EncodeToString(mac.Sum(nil)[:16])
}

// seal makes an envelope that opens only at one place: its subject, or its object's name.
func (k keys) seal(place string, plain []byte) []byte {
	envelope := make([]byte, envelopeHeader, envelopeHeader+len(plain)+k.aead.Overhead())
	envelope[0] = formatVersion
	rand.Read(envelope[1:])
	return k.aead.Seal(envelope, envelope[1:], plain, boundTo(place))
}

func (k keys) open(place string, envelope []byte) ([]byte, error) {
	if len(envelope) < envelopeHeader || envelope[0] != formatVersion {
		return nil, errUnreadable
	}
	plain, err := k.aead.Open(nil, envelope[1:envelopeHeader], envelope[envelopeHeader:], boundTo(place))
	if err != nil {
		return nil, errUnreadable
	}
	return plain, nil
}

func boundTo(place string) []byte {
	return append(append(make([]byte, 0, 1+len(place)), formatVersion), place...)
}
