package link

import "github.com/emsvc/emsvc/internal/plane/sitekey"

// MaxRevocations is the number of revocations that fit in one frame.
const MaxRevocations = 6

// Revocations is a batch of the key revocations that the sender knows.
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
