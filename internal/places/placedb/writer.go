package placedb

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"syscall"

	"go.etcd.io/bbolt"

	"github.com/emsvc/emsvc/internal/util/statefile"
)

// Writer holds the lock that allows it to replace the file. Its Reader sees the file as it was before the commit.
type Writer struct {
	*Reader
	unlock func()
}

// Lock opens the database for writing. It waits until other writers have finished.
func Lock(path string) (*Writer, error) {
	unlock, err := statefile.Lock(path)
	if err != nil {
		return nil, err
	}
	r, err := Open(path)
	if err != nil {
		unlock()
		return nil, err
	}
	return &Writer{r, unlock}, nil
}

// Close closes the file and releases the lock.
func (w *Writer) Close() error {
	defer w.unlock()
	return w.Reader.Close()
}

// Commit applies a plan atomically. It may be called once for each Writer. It calls progress with the share that is written.
func (w *Writer) Commit(ctx context.Context, plan *Plan, by Author, progress func(share float64)) error {
	if len(plan.steps) == 0 {
		return nil
	}
	temporary := w.path + ".new" // The name is fixed, so that crashes do not leave many such files.
	defer os.Remove(temporary)
	if err := w.copyTo(temporary); err != nil {
		return err
	}
	file, err := bbolt.Open(temporary, 0o600, &bbolt.Options{NoSync: true, FreelistType: bbolt.FreelistMapType})
	if err != nil {
		return fmt.Errorf("%s: %w", temporary, err)
	}
	err = recoverDamage(func() error { return (&applier{ctx: ctx, file: file, progress: progress}).apply(plan, by) })
	if err := errors.Join(err, file.Sync(), file.Close(), ctx.Err()); ctx.Err() != nil {
		return ctx.Err()
	} else if err != nil {
		return fmt.Errorf("%s: %w", w.path, err)
	}
	if err := os.Rename(temporary, w.path); err != nil {
		return err
	}
	directory, err := os.Open(filepath.Dir(w.path))
	if err != nil {
		return err
	}
	return errors.Join(directory.Sync(), directory.Close())
}

func (w *Writer) copyTo(path string) (err error) {
	temporary, err := os.OpenFile(path, os.O_CREATE|os.O_TRUNC|os.O_WRONLY, 0o600)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, temporary.Close()) }()
	// A file that root imports gets the directory's owner, so that a daemon with an account of its own can read it.
	if directory, err := os.Stat(filepath.Dir(path)); err == nil && os.Geteuid() == 0 {
		if owner, ok := directory.Sys().(*syscall.Stat_t); ok {
			_ = temporary.Chown(int(owner.Uid), int(owner.Gid)) // Some file systems have no owners.
		}
	}
	if w.file == nil {
		return nil
	}
	old, err := os.Open(w.path)
	if err != nil {
		return err
	}
	defer old.Close()
	_, err = io.Copy(temporary, old)
	return err
}
