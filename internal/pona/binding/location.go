package binding

import (
	"crypto/sha256"
	"crypto/subtle"
	"encoding/binary"
	"encoding/hex"
	"encoding/json"
	"strings"

	"github.com/emsvc/emsvc/callback"
	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/location"
	"github.com/emsvc/emsvc/locdb"
)

// ReportedLocation is what a terminal reports about where it is. None of it is verified.
// It is stored as [callback.Binding.Claims].
type ReportedLocation struct {
	locdb.Sighting
	Position location.LCI `json:"position,omitzero"`
}

// ReportedLocationOf returns that of a binding, which is empty if the terminal has reported nothing.
func ReportedLocationOf(b callback.Binding) (reported ReportedLocation) {
	_ = json.Unmarshal(b.Claims, &reported) // A binding may have no claims.
	return reported
}

// LocationToken returns the secret part of a caller's location URI. It holds the connection's ID, by which the
// binding is found, and a hash of the callback token. So it needs no storage, and gives no right to call the terminal.
func LocationToken(id chain.ConnectionID, callbackToken string) string {
	sum := sha256.Sum256([]byte("emsvc location\x00" + callbackToken))
	return hex.EncodeToString(append(binary.BigEndian.AppendUint64(nil, uint64(id)), sum[:16]...))
}

// ByLocationToken returns the binding that a location URI names.
func (s *Store) ByLocationToken(token string) (callback.Binding, error) {
	raw, err := hex.DecodeString(token)
	if err != nil || len(raw) < 8 {
		return callback.Binding{}, callback.ErrNotFound
	}
	b, err := s.Load(chain.ConnectionID(binary.BigEndian.Uint64(raw)))
	if err != nil {
		return b, err
	}
	if subtle.ConstantTimeCompare([]byte(strings.ToLower(token)), []byte(LocationToken(b.Connection, b.Token))) != 1 {
		return callback.Binding{}, callback.ErrNotFound
	}
	return b, nil
}
