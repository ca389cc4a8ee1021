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

// Writer is the one process that may replace the file. It reads the file as it was before.
type Writer struct {
	*Reader
	unlock func()
}

// Lock waits for other commands to finish.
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

// Close lets the next command in.
func (w *Writer) Close() error {
	defer w.unlock()
	return w.Reader.Close()
}

// Commit carries out all of a plan or none, once. It tells progress what share is written.
func (w *Writer) Commit(ctx context.Context, plan *Plan, by Author, progress func(share float64)) error {
	if len(plan.steps) == 0 {
		return nil
	}
	draft := w.path + ".new" // one name, so that what a crash leaves does not pile up
	defer os.Remove(draft)
	if err := w.copyTo(draft); err != nil {
		return err
	}
	file, err := bbolt.Open(draft, 0o600, &bbolt.Options{NoSync: true, FreelistType: bbolt.FreelistMapType})
	if err != nil {
		return fmt.Errorf("%s: %w", draft, err)
	}
	err = guarded(func() error { return (&applier{ctx: ctx, file: file, progress: progress}).apply(plan, by) })
	if err := errors.Join(err, file.Sync(), file.Close(), ctx.Err()); ctx.Err() != nil {
		return ctx.Err()
	} else if err != nil {
		return fmt.Errorf("%s: %w", w.path, err)
	}
	if err := os.Rename(draft, w.path); err != nil {
		return err
	}
	directory, err := os.Open(filepath.Dir(w.path))
	if err != nil {
		return err
	}
	return errors.Join(directory.Sync(), directory.Close())
}

func (w *Writer) copyTo(path string) (err error) {
	draft, err := os.OpenFile(path, os.O_CREATE|os.O_TRUNC|os.O_WRONLY, 0o600)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, draft.Close()) }()
	// What root imports must be readable by a daemon that has an account of its own.
	if directory, err := os.Stat(filepath.Dir(path)); err == nil && os.Geteuid() == 0 {
		if owner, ok := directory.Sys().(*syscall.Stat_t); ok {
			_ = draft.Chown(int(owner.Uid), int(owner.Gid)) // some file systems have no owners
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
	_, err = io.Copy(draft, old)
	return err
}
