package sitekey

import "encoding/base32"

var tokenEncoding = base32.NewEncoding("abcdefghijklmnopqrstuvwxyz234567").WithPadding(base32.NoPadding)

// CallbackToken returns the token with which a PSAP calls a connection back: 128 bits, as lower-case letters and
// digits. Every PONA of the site derives the same token, even if the first one died before it saved the binding. The
// terminal cannot derive it.
func (s *Secret) CallbackToken(connectionSecret Key) string {
	key := s.derive("callback token", connectionSecret[:])
	return tokenEncoding.EncodeToString(key[:16])
}
