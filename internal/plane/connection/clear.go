package connection

import "github.com/emsvc/emsvc/internal/plane/sitekey"

// Clear holds the unencrypted fields of an up or down payload.
type Clear struct {
	SetUp, Unknown bool // both are false for an ordinary encrypted payload
	SiteKeyNumber  uint8
	Encapsulated   sitekey.Key // of a set-up
	Handover       Handover    // of a set-up
	Epoch          uint64
	Counter        uint32
	Ciphertext     []byte
}

// ReadClear reads a payload without keys, so nothing in the result is authenticated.
func ReadClear(payload []byte) (Clear, error) {
	e, err := parseEnvelope(payload)
	return Clear{e.kind == setUp, e.kind == unknown, e.siteKeyNumber, e.encapsulated, e.handover, e.epoch, e.counter, e.ciphertext}, err
}
