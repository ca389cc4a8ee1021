package connection

import "github.com/emsvc/emsvc/internal/plane/sitekey"

// Clear is what a bystander can read of an up or down payload.
type Clear struct {
	SetUp, Unknown bool // neither, for a sealed payload
	SiteKeyNumber  uint8
	Encapsulated   sitekey.Key // of a set-up
	Handover       Handover    // of a set-up
	Epoch          uint64
	Counter        uint32
	Ciphertext     []byte
}

// ReadClear reads a payload without keys, so nothing in the result is authentic.
func ReadClear(payload []byte) (Clear, error) {
	e, err := parseEnvelope(payload)
	return Clear{e.kind == setUp, e.kind == unknown, e.siteKeyNumber, e.encapsulated, e.handover, e.epoch, e.counter, e.ciphertext}, err
}
