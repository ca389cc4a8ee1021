// Package keystore holds a PONA's keys, which all derive from the site's one secret.
//
// [Files] is the keys on disk, and what the commands enroll, rotate and revoke do to them.
// [Store] is the keys in a running daemon. It is safe for concurrent use.
package keystore

import (
	"crypto/ecdh"
	"errors"
	"sync"
	"sync/atomic"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/node"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
)

// Node is the PONA's own node. It spreads revocations through the site, and hears those of other PONAs.
type Node interface {
	SetKeyring(node.Keyring)
	Revoke(sitekey.Revocation)
	Revoked() sitekey.Revoked
}

// Store is the keys that a running PONA uses.
type Store struct {
	files      Files
	node       Node
	current    atomic.Pointer[keyring]
	generation atomic.Uint64
	reloading  sync.Mutex
}

// Open reads the keys. It makes the site's secret on first use.
func Open(files Files) (*Store, error) {
	keys, err := files.read()
	if err != nil {
		return nil, err
	}
	s := &Store{files: files}
	s.current.Store(keys)
	return s, nil
}

// ForNode returns the keys to open the PONA's node with.
func (s *Store) ForNode() node.Keyring { return s.current.Load().forNode() }

// Attach gives the store the node that was opened with [Store.ForNode]. It must precede every use of hop keys.
func (s *Store) Attach(n Node) { s.node = n }

// Reload takes up what [Files.Rotate] and [Files.Revoke] have written.
func (s *Store) Reload() error {
	s.reloading.Lock()
	defer s.reloading.Unlock()
	keys, err := s.files.read()
	if err != nil {
		return err
	}
	if keys.secret.Public() != s.Secret().Public() {
		return errors.New("site.key has changed, which needs a restart of the PONA")
	}
	s.current.Store(keys)
	s.generation.Add(1)
	s.node.SetKeyring(keys.forNode())
	return nil
}

// Generation changes with each reload.
func (s *Store) Generation() uint64 { return s.generation.Load() }

// Secret returns the site's secret.
func (s *Store) Secret() *sitekey.Secret { return s.current.Load().secret }

// SiteKey returns the public key that terminals encrypt their set-ups to.
func (s *Store) SiteKey() sitekey.Key {
	return sitekey.Key(s.current.Load().unsealer().PublicKey().Bytes())
}

// Unsealer returns the private key that opens a set-up. There is one for every number, so that the
// call goes through when a relay whose daemon is down offers an old key, or another PONA has rotated first.
func (s *Store) Unsealer(number uint8) *ecdh.PrivateKey {
	keys := s.current.Load()
	if number == keys.Sealing {
		return keys.unsealer()
	}
	return keys.secret.Unsealer(number)
}

// CallbackToken returns the token of a connection. Every PONA of the site derives the same one.
func (s *Store) CallbackToken(connectionSecret sitekey.Key) string {
	return s.Secret().CallbackToken(connectionSecret)
}

// HopKey returns the key that a hop must be tagged with. It reports false if that key has been revoked.
// Key number 0, which an unenrolled relay uses, always counts as revoked.
func (s *Store) HopKey(hop chain.Hop) (chain.Key, bool) {
	if s.node.Revoked().Has(hop.Node, hop.KeyNumber) {
		return chain.Key{}, false
	}
	return s.current.Load().hopKey(hop), true
}

// HasOlderKeys reports whether a node may still use a key that is older than the one in a hop.
func (s *Store) HasOlderKeys(hop chain.Hop) bool {
	return !s.node.Revoked().Has(hop.Node, hop.KeyNumber-1)
}

// RevokeOlderKeys revokes a node's keys that are older than the one in a hop. It may wait for the node.
func (s *Store) RevokeOlderKeys(hop chain.Hop) {
	s.node.Revoke(s.Secret().Revoke(hop.Node, hop.KeyNumber-1))
}
