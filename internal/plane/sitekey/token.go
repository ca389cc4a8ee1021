package sitekey

import "encoding/base32"

var tokenEncoding = base32.NewEncoding("abcdefghijklmnopqrstuvwxyz234567").WithPadding(base32.NoPadding)

// CallbackToken returns what a PSAP calls a connection back by: 128 bits, as lower-case letters and digits. Every PONA
// of the site comes to the same, also one that died before it had saved the binding. The terminal cannot.
func (s *Secret) CallbackToken(connectionSecret Key) string {
	key := s.derive("callback token", connectionSecret[:])
	return tokenEncoding.EncodeToString(key[:16])
}
