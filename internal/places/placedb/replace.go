package placedb

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/emsvc/emsvc/internal/util/statefile"
)

// Replace moves another PONA's file, from the same directory, to path. It keeps the old one as path+".replaced".
// It gives way to a command that commits while it waits for the lock, because that change is the later one.
func Replace(path, downloaded string) error {
	before, _ := os.Stat(path) // nil if there is none
	if err := verify(downloaded); err != nil {
		return err
	}
	unlock, err := statefile.Lock(path) // not Lock, which refuses a damaged file
	if err != nil {
		return err
	}
	defer unlock()
	if now, err := os.Stat(path); err == nil {
		if !os.SameFile(before, now) || !before.ModTime().Equal(now.ModTime()) {
			return fmt.Errorf("%s: changed here meanwhile", path)
		}
		kept := path + ".replaced"
		_ = os.Remove(kept) // Link says so if it is still there
		// A link, so that path is never missing.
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

// verify reads every place of a file, and sees that it is on disk.
func verify(path string) error {
	file, err := os.Open(path) // to Open, a missing file is an empty database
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
