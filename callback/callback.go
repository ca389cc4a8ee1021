package callback

import (
	"bytes"
	"crypto/rand"
	"encoding/binary"
	"encoding/json"
	"errors"
	"iter"
	"strings"
	"sync"
	"time"

	"go.etcd.io/bbolt"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/util/boltfile"
)

const formatVersion = 1

var (
	bindingsBucket = []byte("bindings") // connection id to binding
	tokensBucket   = []byte("tokens")   // token to connection id
)

// ErrNotFound means that there is no such binding, or that it has expired.
var ErrNotFound = errors.New("no such binding")

// Binding is what a PONA stores about a terminal's connection, so that it can route a callback or resume the call.
type Binding struct {
	Token      string             `json:"token"`
	Connection chain.ConnectionID `json:"connection"`
	Keys       []byte             `json:"keys"`
	Chain      chain.Chain        `json:"chain"`
	Expires    time.Time          `json:"expires"`
	Loan       Loan               `json:"loan,omitzero"`

	// Holder is the PONA that the terminal last authenticated to, and Term is when. Stamp orders that PONA's changes.
	Holder chain.MAC `json:"holder,omitzero"`
	Term   int64     `json:"term,omitempty"`
	Stamp  int64     `json:"stamp,omitempty"`
	// Engaged says that the holder has a call or a callback in progress on the connection.
	Engaged bool `json:"engaged,omitempty"`

	// Claims is the terminal's self-reported location, and State is its call. The PONA encodes both, and this package
	// does not read them.
	Claims json.RawMessage `json:"claims,omitempty"`
	State  json.RawMessage `json:"state,omitempty"`
}

// Loan is the assignment of a callback number (an ELIN) to a binding. It lasts until the number is reassigned.
type Loan struct {
	Number string    `json:"number"`
	Since  time.Time `json:"since"`
	// Borrower identifies the caller. It is the same when a terminal calls again from the same port.
	Borrower string `json:"borrower"`
}

// NewToken returns 130 random bits, as lower-case letters and digits. Anyone who has the token can call the terminal
// back.
func NewToken() string { return strings.ToLower(rand.Text()) }

// Store is a file of bindings. It is safe for concurrent use, except as [Store.Scrub] describes.
type Store struct {
	path string
	mu   sync.RWMutex // lets readers run while Scrub replaces db
	db   *bbolt.DB
}

// Open opens a store, and creates the file if it does not exist.
func Open(path string) (*Store, error) {
	db, err := boltfile.Open(path, formatVersion, bindingsBucket, tokensBucket)
	if err != nil {
		return nil, err
	}
	return &Store{path: path, db: db}, nil
}

// Close closes the file.
func (s *Store) Close() error { return s.db.Close() }

func keyOf(id chain.ConnectionID) []byte { return binary.BigEndian.AppendUint64(nil, uint64(id)) }

// Put adds or replaces bindings, and returns once they are on disk.
func (s *Store) Put(bindings ...Binding) error {
	return s.db.Update(func(tx *bbolt.Tx) error {
		all, tokens := tx.Bucket(bindingsBucket), tx.Bucket(tokensBucket)
		for _, b := range bindings {
			key := keyOf(b.Connection)
			value, err := json.Marshal(b)
			if err != nil {
				return err
			}
			if token := []byte(b.Token); !bytes.Equal(tokens.Get(token), key) {
				err = errors.Join(remove(tx, key), tokens.Put(token, key))
			}
			if err := errors.Join(err, all.Put(key, value)); err != nil {
				return err
			}
		}
		return nil
	})
}

func remove(tx *bbolt.Tx, key []byte) error {
	value, tokens := tx.Bucket(bindingsBucket).Get(key), tx.Bucket(tokensBucket)
	if value == nil {
		return nil
	}
	var old Binding
	// The token may have moved to another connection since.
	if json.Unmarshal(value, &old) == nil && bytes.Equal(tokens.Get([]byte(old.Token)), key) {
		if err := tokens.Delete([]byte(old.Token)); err != nil {
			return err
		}
	}
	return tx.Bucket(bindingsBucket).Delete(key)
}

// ByToken returns the binding with a callback token, or [ErrNotFound].
func (s *Store) ByToken(now time.Time, token string) (Binding, error) {
	return s.get(now, func(tx *bbolt.Tx) []byte { return tx.Bucket(tokensBucket).Get([]byte(token)) })
}

// ByConnection returns the binding of a connection, or [ErrNotFound].
func (s *Store) ByConnection(now time.Time, id chain.ConnectionID) (Binding, error) {
	return s.get(now, func(*bbolt.Tx) []byte { return keyOf(id) })
}

func (s *Store) get(now time.Time, key func(*bbolt.Tx) []byte) (b Binding, err error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	err = s.db.View(func(tx *bbolt.Tx) error {
		if value := tx.Bucket(bindingsBucket).Get(key(tx)); value != nil {
			return json.Unmarshal(value, &b)
		}
		return nil
	})
	if err == nil && !now.Before(b.Expires) {
		return Binding{}, ErrNotFound
	}
	return b, err
}

// All yields the bindings that have not expired. It holds no transaction while it yields.
func (s *Store) All(now time.Time) iter.Seq[Binding] {
	return func(yield func(Binding) bool) {
		for from := []byte{}; from != nil; {
			var batch []Binding
			batch, from = s.batch(from)
			for _, b := range batch {
				if now.Before(b.Expires) && !yield(b) {
					return
				}
			}
		}
	}
}

// batch returns up to 256 bindings starting at a key, and the key of the next binding or nil.
func (s *Store) batch(from []byte) (batch []Binding, next []byte) {
	const size = 256
	s.mu.RLock()
	defer s.mu.RUnlock()
	_ = s.db.View(func(tx *bbolt.Tx) error { // A closed store has no bindings.
		cursor := tx.Bucket(bindingsBucket).Cursor()
		key, value := cursor.Seek(from)
		for ; key != nil && len(batch) < size; key, value = cursor.Next() {
			if b := new(Binding); json.Unmarshal(value, b) == nil {
				batch = append(batch, *b)
			}
		}
		next = bytes.Clone(key)
		return nil
	})
	return batch, next
}

// peekExpiry reads a binding's expiry without decoding all of its JSON. It returns zero for a damaged binding.
func peekExpiry(value []byte) (expires time.Time) {
	_, value, _ = bytes.Cut(value, []byte(`"expires":"`)) // Inside a JSON string, the quotes would be escaped.
	value, _, _ = bytes.Cut(value, []byte(`"`))
	_ = expires.UnmarshalText(value)
	return expires
}

// Expire removes the bindings that have expired, and reports whether there were any.
func (s *Store) Expire(now time.Time) (removed bool, _ error) {
	// Search in a read transaction, because a long write transaction would delay new bindings.
	var candidates [][]byte
	expired := func(value []byte) bool {
		var b Binding
		return json.Unmarshal(value, &b) != nil || !now.Before(b.Expires)
	}
	err := s.db.View(func(tx *bbolt.Tx) error {
		return tx.Bucket(bindingsBucket).ForEach(func(key, value []byte) error {
			if !now.Before(peekExpiry(value)) {
				candidates = append(candidates, append([]byte(nil), key...))
			}
			return nil
		})
	})
	if err != nil || candidates == nil {
		return false, err
	}
	return true, s.db.Update(func(tx *bbolt.Tx) (err error) {
		for _, key := range candidates {
			if expired(tx.Bucket(bindingsBucket).Get(key)) {
				err = errors.Join(err, remove(tx, key))
			}
		}
		return err
	})
}
