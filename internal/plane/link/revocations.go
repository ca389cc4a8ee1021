package link

import "github.com/emsvc/emsvc/internal/plane/sitekey"

// MaxRevocations fit in one frame.
const MaxRevocations = 6

// Revocations are some of those that the sender knows.
type Revocations []sitekey.Revocation

// Encode implements [Message].
func (r Revocations) Encode() []byte {
	return put([]byte{typeRevocations, byte(len(r))}, []sitekey.Revocation(r))
}

func decodeRevocations(b []byte) (Revocations, error) {
	count, err := take[uint8](&b)
	if count > MaxRevocations {
		return nil, ErrMalformed
	}
	r := make(Revocations, count)
	for i := 0; i < len(r) && err == nil; i++ {
		r[i], err = take[sitekey.Revocation](&b)
	}
	return r, err
}
