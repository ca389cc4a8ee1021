// Package bulletin is a public warning as the plane carries it: a document that
// no relay reads, and beside it what a relay needs to know.
package bulletin

import (
	"crypto/hmac"
	"crypto/sha1" //nolint:gosec // 802.11 fixes the hash, and nothing is trusted for it
	"time"
)

// The plane carries no more than this. What is beyond it is left out, and raises an alarm.
const (
	MaxDocument = 1 << 20 // bytes of one document
	MaxActive   = 64      // bulletins at one time
	MaxTotal    = 8 << 20 // bytes of them all
)

// Bulletin is one alert.
type Bulletin struct {
	ID       string // CAP's "sender,identifier,sent"
	Document []byte // the CAP XML, in UTF-8
	// A zero Effective is at once, and a zero Expires is until it is no longer published.
	Effective, Expires time.Time
	Area               Area
}

// Identifier is the hash that stands for a document in an 802.11 Emergency Alert Identifier element.
func Identifier(document []byte) [8]byte {
	mac := hmac.New(sha1.New, []byte("ES_ALERT"))
	mac.Write(document)
	return [8]byte(mac.Sum(nil))
}
