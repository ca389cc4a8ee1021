// Package statefile stores small values on disk as versioned JSON. Writes are atomic: a crash leaves the old file or
// the new one.
package statefile

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/emsvc/emsvc/internal/util/textfile"
)

const maxSize = 4 << 20

// Format is one kind of file, holding a T.
type Format[T any] struct {
	Name    string
	Version int
	// MaxSize is the largest file that Read accepts, in bytes. Zero means 4 MB.
	MaxSize int
}

type envelope[T any] struct {
	Format  string `json:"format"`
	Version int    `json:"version"`
	Data    T      `json:"data"`
}

// Read reads a file. If there is none, the error matches [os.ErrNotExist].
func (f Format[T]) Read(path string) (value T, err error) {
	text, err := textfile.Read(path, cmp.Or(f.MaxSize, maxSize))
	if err != nil {
		return value, err
	}
	var file envelope[json.RawMessage]
	err = json.Unmarshal(text, &file)
	if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
		line := 1 + bytes.Count(text[:syntax.Offset], []byte("\n"))
		return value, fmt.Errorf("%s:%d: not a whole %s file: %w", path, line, f.Name, err)
	}
	switch {
	case err != nil || file.Format != f.Name:
		return value, fmt.Errorf("%s: not a %s file", path, f.Name)
	case file.Version != f.Version:
		return value, fmt.Errorf("%s: %s version %d, but this program reads version %d", path, f.Name, file.Version, f.Version)
	}
	if err := json.Unmarshal(file.Data, &value); err != nil {
		return *new(T), fmt.Errorf("%s: %w", path, err)
	}
	return value, nil
}

// Encode returns what Write would put in a file.
func (f Format[T]) Encode(value T) ([]byte, error) {
	text, err := json.MarshalIndent(envelope[T]{f.Name, f.Version, value}, "", "  ")
	return append(text, '\n'), err
}

// Write replaces a file, which only its owner may read.
func (f Format[T]) Write(path string, value T) error { return f.write(path, value, os.Rename) }

// Create is like Write, but fails with [os.ErrExist] if the file is there.
func (f Format[T]) Create(path string, value T) error { return f.write(path, value, os.Link) }

func (f Format[T]) write(path string, value T, publish func(from, to string) error) error {
	text, err := f.Encode(value)
	if err != nil {
		return err
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return err
	}
	return Publish(path, text, nil, publish)
}

// Publish writes any content to a file atomically. Only its owner may read it, unless prepare changes the mode. With
// [os.Rename] as publish it replaces an existing file, and with [os.Link] it does not.
func Publish(path string, content []byte, prepare func(*os.File) error, publish func(from, to string) error) error {
	dir := filepath.Dir(path)
	temporary, err := os.CreateTemp(dir, ".new-*")
	if err != nil {
		return err
	}
	defer os.Remove(temporary.Name())
	_, err = temporary.Write(content)
	if err == nil && prepare != nil {
		err = prepare(temporary)
	}
	if err := errors.Join(err, temporary.Sync(), temporary.Close()); err != nil {
		return err
	}
	if err := publish(temporary.Name(), path); err != nil {
		return err
	}
	directory, err := os.Open(dir)
	if err != nil {
		return err
	}
	return errors.Join(directory.Sync(), directory.Close())
}
