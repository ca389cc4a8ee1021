package boltfile

import (
	"errors"
	"os"
	"path/filepath"

	"go.etcd.io/bbolt"
)

// Rewrite writes a database anew, because what has been removed stays in the file's free pages. It hands
// the new one to replace, and then closes the old. Nothing may be written meanwhile.
func Rewrite(path string, old *bbolt.DB, replace func(*bbolt.DB)) error {
	const perTransaction = 4 << 20
	fresh := path + ".new"
	_ = os.Remove(fresh) // left by a crash, if it is there
	db, err := bbolt.Open(fresh, 0o600, nil)
	if err != nil {
		return err
	}
	if err = bbolt.Compact(db, old, perTransaction); err == nil {
		err = os.Rename(fresh, path)
	}
	if err != nil {
		return errors.Join(err, db.Close(), os.Remove(fresh))
	}
	replace(db)
	return errors.Join(syncDirectory(path), old.Close())
}

// syncDirectory keeps a power cut from bringing the old file back, without what is written from now on.
func syncDirectory(of string) error {
	dir, err := os.Open(filepath.Dir(of))
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}
