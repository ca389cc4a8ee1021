package boltfile

import (
	"errors"
	"os"
	"path/filepath"

	"go.etcd.io/bbolt"
)

// Rewrite copies a database to a new file, to erase the deleted records that remain in free pages. It passes the new
// database to replace, and then closes the old one. The caller must prevent writes until it returns.
func Rewrite(path string, old *bbolt.DB, replace func(*bbolt.DB)) error {
	const perTransaction = 4 << 20
	fresh := path + ".new"
	_ = os.Remove(fresh) // A crash may have left it.
	db, err := bbolt.Open(fresh, 0o600, nil)
	if err != nil {
		return err
	}
	err = bbolt.Compact(db, old, perTransaction)
	if err == nil {
		err = os.Rename(fresh, path)
	}
	if err != nil {
		return errors.Join(err, db.Close(), os.Remove(fresh))
	}
	replace(db)
	return errors.Join(syncDirectory(path), old.Close())
}

// syncDirectory makes the rename durable. Otherwise a power cut could restore the old file, and lose later writes.
func syncDirectory(of string) error {
	dir, err := os.Open(filepath.Dir(of))
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}
