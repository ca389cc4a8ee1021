package callback

import (
	"go.etcd.io/bbolt"

	"github.com/emsvc/emsvc/internal/util/boltfile"
)

// Scrub rewrites the file, because removed bindings otherwise remain in its free pages. Bindings can be read meanwhile.
// Scrub must not run concurrently with [Store.Put], [Store.Expire] or [Store.Close].
func (s *Store) Scrub() error {
	return boltfile.Rewrite(s.path, s.db, func(fresh *bbolt.DB) {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.db = fresh
	})
}
