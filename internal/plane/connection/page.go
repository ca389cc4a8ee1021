package connection

import (
	"crypto/hmac"
	"crypto/sha256"
)

const pageLabel = "emsvc page tag\x00"

// PageTag returns the tag that identifies this connection in the page with that nonce. Without the secret, the tag
// looks random, and cannot be linked to a tag in another page.
func (k Keys) PageTag(nonce []byte) [8]byte {
	mac := hmac.New(sha256.New, k.Secret[:])
	mac.Write(append([]byte(pageLabel), nonce...))
	return [8]byte(mac.Sum(nil))
}
