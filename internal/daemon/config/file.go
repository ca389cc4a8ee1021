// Package config reads TOML files strictly, with errors that name the file,
// the line and the key.
package config

import (
	"errors"
	"fmt"
	"path/filepath"
	"reflect"
	"slices"
	"strconv"
	"strings"

	"github.com/pelletier/go-toml/v2"
	"github.com/pelletier/go-toml/v2/unstable"

	"github.com/emsvc/emsvc/internal/util/textfile"
)

const maxSize = 1 << 20

// Error is a mistake in the user's configuration or arguments, as opposed to a failure at run time.
type Error struct{ error }

// Mistake wraps err as an [Error].
func Mistake(err error) error { return Error{err} }

func (e Error) Unwrap() error { return e.error }

// Key is a path to a value, such as port, eth0, hook.
type Key []string

// In returns the key of something within k.
func (k Key) In(names ...string) Key { return slices.Concat(k, names) }

func (k Key) String() string {
	parts := slices.Clone(k)
	for i, part := range parts {
		if part == "" || strings.ContainsFunc(part, func(r rune) bool { return !isBare(r) }) {
			parts[i] = strconv.Quote(part)
		}
	}
	return strings.Join(parts, ".")
}

func isBare(r rune) bool {
	return r == '_' || r == '-' || '0' <= r && r <= '9' || 'a' <= r && r <= 'z' || 'A' <= r && r <= 'Z'
}

// File records the line of each key, for error messages. The zero value represents the command line.
type File struct {
	path  string
	lines map[string]int
}

// Load fills in the fields of a struct by their toml tags. An rfc tag gives a second name.
func Load[T any](path string, into *T) (File, error) {
	text, err := textfile.Read(path, maxSize)
	if err != nil {
		return File{}, Error{err}
	}
	return parse(path, text, into)
}

func parse[T any](path string, text []byte, into *T) (File, error) {
	var document table
	if err := toml.Unmarshal(text, &document); err != nil {
		return File{}, Error{syntaxError(path, text, err)}
	}
	f := File{path: path, lines: map[string]int{}}
	f.index(text)
	d := decoder{file: f, root: reflect.TypeFor[T]()}
	return f, d.decode(nil, document, reflect.ValueOf(into).Elem())
}

// lookAlikes are Unicode characters that look like a space or a quote. The parser would report only their first byte.
const lookAlikes = "\u00a0“”„‘’"

func syntaxError(path string, text []byte, err error) error {
	cause := strings.TrimPrefix(err.Error(), "toml: ")
	at, ok := errors.AsType[*toml.DecodeError](err)
	if !ok {
		return fmt.Errorf("%s: %s", path, cause)
	}
	line, column := at.Position()
	lines := strings.Split(string(text), "\n")
	wrong := lines[min(line, len(lines))-1]
	if rest := []rune(wrong[min(column-1, len(wrong)):]); len(rest) > 0 && strings.ContainsRune(lookAlikes, rest[0]) {
		cause = fmt.Sprintf("%U comes from a web page or a word processor: type a plain space or quote", rest[0])
	}
	return fmt.Errorf("%s:%d: %s, in %.80q", path, line, cause, strings.TrimSpace(wrong))
}

// index records the line of every key in the text.
func (f File) index(text []byte) {
	var (
		parser  unstable.Parser
		current Key
		// Keys come in order, so lines are counted once.
		line, counted = 1, 0
	)
	var note func(Key, *unstable.Node) Key
	note = func(key Key, node *unstable.Node) Key {
		for parts := node.Key(); parts.Next(); {
			offset := max(counted, int(parts.Node().Raw.Offset))
			line += strings.Count(string(text[counted:offset]), "\n")
			counted = offset
			key = key.In(string(parts.Node().Data))
			if f.lines[key.String()] == 0 {
				f.lines[key.String()] = line
			}
		}
		if node.Kind == unstable.KeyValue && node.Value().Kind == unstable.InlineTable {
			for inner := node.Value().Children(); inner.Next(); {
				note(key, inner.Node())
			}
		}
		return key
	}
	parser.Reset(text)
	for parser.NextExpression() {
		if node := parser.Expression(); node.Kind == unstable.KeyValue {
			note(current, node)
		} else {
			current = note(nil, node)
		}
	}
}

// Errorf returns an [Error] about a key. A missing key gets the line of its table.
func (f File) Errorf(key Key, format string, args ...any) error {
	where := f.path
	for k := key; len(k) > 0; k = k[:len(k)-1] {
		if line := f.lines[k.String()]; line > 0 {
			where += ":" + strconv.Itoa(line)
			break
		}
	}
	if where != "" {
		where += ": "
	}
	return Error{fmt.Errorf("%s%s: %w", where, key, fmt.Errorf(format, args...))}
}

// Parsed reports whether the file was syntactically valid TOML.
func (f File) Parsed() bool { return f.lines != nil }

// Has reports whether the file gives a key.
func (f File) Has(key ...string) bool { return f.lines[Key(key).String()] > 0 }

// Resolve makes a relative path start from the file's own directory.
func (f File) Resolve(path string) string {
	if path == "" || filepath.IsAbs(path) {
		return path
	}
	return filepath.Join(filepath.Dir(f.path), path)
}
