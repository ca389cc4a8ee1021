// Package callback keeps the bindings that lead a PSAP's callback to a terminal, and let a call outlive its process.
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

// Binding is what a PONA keeps of a connection.
type Binding struct {
	Token      string             `json:"token"`
	Connection chain.ConnectionID `json:"connection"`
	Keys       []byte             `json:"keys"`
	Chain      chain.Chain        `json:"chain"`
	Expires    time.Time          `json:"expires"`
	Loan       Loan               `json:"loan,omitzero"`

	// Holder is the PONA that the terminal last proved itself to, and Term is when. Stamp orders that PONA's changes.
	Holder chain.MAC `json:"holder,omitzero"`
	Term   int64     `json:"term,omitempty"`
	Stamp  int64     `json:"stamp,omitempty"`
	// Engaged says that the holder has a call or a callback on the connection.
	Engaged bool `json:"engaged,omitempty"`

	// Claims is where the terminal has said that it is, and State its call, both as the PONA has encoded them.
	Claims json.RawMessage `json:"claims,omitempty"`
	State  json.RawMessage `json:"state,omitempty"`
}

// Loan is a telephone number that leads to a binding, until it is lent again.
type Loan struct {
	Number string    `json:"number"`
	Since  time.Time `json:"since"`
	// Borrower is the same for a terminal that calls again from the same port.
	Borrower string `json:"borrower"`
}

// NewToken returns 130 random bits, as lower-case letters and digits. Holding
// the token is all the authority that a callback needs.
func NewToken() string { return strings.ToLower(rand.Text()) }

// Store is a file of bindings. It is safe for concurrent use.
type Store struct {
	path string
	mu   sync.RWMutex // against a scrub
	db   *bbolt.DB
}

// Open opens or makes a store.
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
	// The token may have passed to another connection since.
	if json.Unmarshal(value, &old) == nil && bytes.Equal(tokens.Get([]byte(old.Token)), key) {
		if err := tokens.Delete([]byte(old.Token)); err != nil {
			return err
		}
	}
	return tx.Bucket(bindingsBucket).Delete(key)
}

// ByToken returns the binding that a callback names.
func (s *Store) ByToken(now time.Time, token string) (Binding, error) {
	return s.get(now, func(tx *bbolt.Tx) []byte { return tx.Bucket(tokensBucket).Get([]byte(token)) })
}

// ByConnection returns the binding of a connection.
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

// All yields the bindings that have not expired. It holds no transaction meanwhile.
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

// batch returns some bindings, and the key of the next or nil.
func (s *Store) batch(from []byte) (batch []Binding, next []byte) {
	const size = 256
	s.mu.RLock()
	defer s.mu.RUnlock()
	_ = s.db.View(func(tx *bbolt.Tx) error { // a closed store has none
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

// peekExpiry spares a search the decoding of every binding. It returns zero for a damaged one.
func peekExpiry(value []byte) (expires time.Time) {
	_, value, _ = bytes.Cut(value, []byte(`"expires":"`)) // within a string, the quotes would be escaped
	value, _, _ = bytes.Cut(value, []byte(`"`))
	_ = expires.UnmarshalText(value)
	return expires
}

// Expire removes the bindings whose time is over, and reports whether there were any.
func (s *Store) Expire(now time.Time) (removed bool, _ error) {
	// Looked for apart from the writing, which would hold up new bindings.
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
