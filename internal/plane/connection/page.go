package connection

import (
	"crypto/hmac"
	"crypto/sha256"
)

const pageLabel = "emsvc page tag\x00"

// PageTag is what names this connection in the page with that nonce. Without
// the secret it cannot be told from random bytes, nor linked to another page's.
func (k Keys) PageTag(nonce []byte) [8]byte {
	mac := hmac.New(sha256.New, k.Secret[:])
	mac.Write(append([]byte(pageLabel), nonce...))
	return [8]byte(mac.Sum(nil))
}
