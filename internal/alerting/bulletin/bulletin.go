// Package bulletin is a public alert in the form that the emsvc network carries: the CAP document,
// which no relay parses, and beside it the ID, times and area that a relay needs.
package bulletin

import (
	"crypto/hmac"
	"crypto/sha1" //nolint:gosec // 802.11 prescribes the hash, and no security depends on it.
	"time"
)

// These limit what the emsvc network carries. An alert beyond them is left out, and raises an alarm.
const (
	MaxDocument = 1 << 20 // bytes of one document
	MaxActive   = 64      // bulletins at one time
	MaxTotal    = 8 << 20 // bytes of them all
)

// Bulletin is one alert.
type Bulletin struct {
	ID       string // CAP's "sender,identifier,sent"
	Document []byte // the CAP XML, in UTF-8
	// A zero Effective means at once. A zero Expires means until the alert is no longer published.
	Effective, Expires time.Time
	Area               Area
}

// Identifier returns the hash that identifies a document in an 802.11 Emergency Alert Identifier element.
func Identifier(document []byte) [8]byte {
	mac := hmac.New(sha1.New, []byte("ES_ALERT"))
	mac.Write(document)
	return [8]byte(mac.Sum(nil))
}
