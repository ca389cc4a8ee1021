package placedb

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/emsvc/emsvc/internal/util/statefile"
)

// Replace installs a file that was downloaded from another PONA into the same directory as path. It keeps the old file
// as path+".replaced". It fails if a command commits while it waits for the lock, because that change is the later one.
func Replace(path, downloaded string) error {
	before, _ := os.Stat(path) // The result is nil if there is no file.
	if err := verify(downloaded); err != nil {
		return err
	}
	unlock, err := statefile.Lock(path) // Lock is not used, because it refuses a damaged file.
	if err != nil {
		return err
	}
	defer unlock()
	if now, err := os.Stat(path); err == nil {
		if !os.SameFile(before, now) || !before.ModTime().Equal(now.ModTime()) {
			return fmt.Errorf("%s: changed on this PONA in the meantime", path)
		}
		kept := path + ".replaced"
		_ = os.Remove(kept) // If this fails, so does Link.
		// The old file is linked and not renamed, so that path is never missing.
		if err := os.Link(path, kept); err != nil {
			return err
		}
	}
	if err := os.Rename(downloaded, path); err != nil {
		return err
	}
	directory, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	return errors.Join(directory.Sync(), directory.Close())
}

// verify syncs a file to disk, and checks that every place in it can be read.
func verify(path string) error {
	file, err := os.Open(path) // Open would accept a missing file as an empty database.
	if err != nil {
		return err
	}
	if err := errors.Join(file.Sync(), file.Close()); err != nil {
		return err
	}
	r, err := Open(path)
	if err != nil {
		return err
	}
	defer r.Close()
	for _, err := range r.Records() {
		if err != nil {
			return err
		}
	}
	return nil
}
