package callback

import (
	"go.etcd.io/bbolt"

	"github.com/emsvc/emsvc/internal/util/boltfile"
)

// Scrub writes the store anew, because what has been removed stays in the file's free pages. Bindings
// can be read meanwhile. It must not run beside [Store.Put], [Store.Expire] or [Store.Close].
func (s *Store) Scrub() error {
	return boltfile.Rewrite(s.path, s.db, func(fresh *bbolt.DB) {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.db = fresh
	})
}
