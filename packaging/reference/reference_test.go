// Package reference holds the commented reference configurations. Its tests check that they load, that they show every
// key, and that each default in them is the real one.
package reference

import (
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/pelletier/go-toml/v2"

	"github.com/emsvc/emsvc/internal/node"
	"github.com/emsvc/emsvc/internal/pona/conf"
	"github.com/emsvc/emsvc/internal/test/testenv"
)

func TestPONA(t *testing.T) {
	check(t, "pona.toml", conf.Load, "hostapd") // A PONA ignores this table.
}

func TestRelay(t *testing.T) {
	load := func(path string) (node.RelayConfig, error) {
		c, _, err := node.LoadRelayConfig(path)
		return c, err
	}
	check(t, "relay.toml", load, "limits.calls", "limits.calls_per_source") // A relay refuses these keys.
}

var (
	setting     = regexp.MustCompile(`^#([a-z_]+) = .*  # (.+)$`)
	header      = regexp.MustCompile(`^#?\[.*\]$`)
	alternative = regexp.MustCompile(`^example, in place of ([a-z_ ]+)`)
)

// line is one line of a reference configuration. Only a setting that is commented out has a key.
type line struct {
	text, table, key string
	example          bool
	replaces         []string
}

func read(t *testing.T, name string) (lines []line) {
	text, err := os.ReadFile(name)
	testenv.Check(t, err)
	table := ""
	for text := range strings.SplitSeq(string(text), "\n") {
		if header.MatchString(text) {
			table = text
		}
		l := line{text: text, table: table}
		if parts := setting.FindStringSubmatch(text); parts != nil {
			l.key, l.example = parts[1], strings.HasPrefix(parts[2], "example")
			if others := alternative.FindStringSubmatch(parts[2]); others != nil {
				l.replaces = strings.Split(others[1], " and ")
			}
		} else if len(text) > 1 && text[0] == '#' && text[1] != ' ' && text != table {
			t.Errorf("%s: %q has no comment", name, text)
		}
		lines = append(lines, l)
	}
	return lines
}

// uncomment returns the file with the chosen settings and table headers uncommented.
func uncomment(lines []line, chosen func(line) bool) string {
	var text strings.Builder
	for _, l := range lines {
		if (l.key != "" || l.text == l.table) && chosen(l) {
			l.text = strings.TrimPrefix(l.text, "#")
		}
		text.WriteString(l.text + "\n")
	}
	return text.String()
}

func check[T any](t *testing.T, name string, loader func(string) (T, error), leftOut ...string) {
	lines, path := read(t, name), filepath.Join(t.TempDir(), name)
	load := func(chosen func(line) bool) T {
		t.Helper()
		testenv.Check(t, os.WriteFile(path, []byte(uncomment(lines, chosen)), 0o600))
		c, err := loader(path)
		testenv.Check(t, err)
		return c
	}
	defaults := load(func(line) bool { return false })
	load(func(l line) bool { return l.replaces == nil })
	for _, one := range lines {
		if one.replaces != nil {
			load(func(l line) bool {
				return l.text == one.text || l.replaces == nil && (l.table != one.table || !slices.Contains(one.replaces, l.key))
			})
		} else if one.key != "" && !one.example {
			if c := load(func(l line) bool { return l.text == one.text }); !sameSettings(reflect.ValueOf(c), reflect.ValueOf(defaults)) {
				t.Errorf("%s: this is not the default: %s", name, one.text)
			}
		}
	}

	var all any
	testenv.Check(t, toml.Unmarshal([]byte(uncomment(lines, func(line) bool { return true })), &all))
	shown := map[field]bool{}
	walk(reflect.TypeFor[T](), all, "", func(f field, _ string, given bool) { shown[f] = shown[f] || given })
	walk(reflect.TypeFor[T](), all, "", func(f field, key string, _ bool) {
		if table, _, _ := strings.Cut(key, "."); !shown[f] && !slices.Contains(leftOut, key) && !slices.Contains(leftOut, table) {
			t.Errorf("packaging/reference/%s lacks %s", name, key)
		}
	})
}

func keysOf(t reflect.Type) []reflect.StructField {
	return slices.DeleteFunc(reflect.VisibleFields(t), func(f reflect.StructField) bool { return f.Tag.Get("toml") == "" })
}

func sameSettings(a, b reflect.Value) bool {
	return !slices.ContainsFunc(keysOf(a.Type()), func(f reflect.StructField) bool {
		return !reflect.DeepEqual(a.FieldByIndex(f.Index).Interface(), b.FieldByIndex(f.Index).Interface())
	})
}

// field identifies a key by the struct that declares it. The keys of a location, which many tables have, then need to
// be shown only once.
type field struct {
	of   reflect.Type
	name string
}

// walk visits every key of a type, and says whether a TOML value has it.
func walk(t reflect.Type, value any, path string, visit func(f field, key string, given bool)) {
	table, _ := value.(map[string]any)
	switch t.Kind() {
	case reflect.Pointer:
		walk(t.Elem(), value, path, visit)
	case reflect.Slice:
		items, _ := value.([]any)
		for _, item := range items {
			walk(t.Elem(), item, path, visit)
		}
	case reflect.Map:
		walk(t.Elem(), nil, path+"NAME.", visit)
		for _, entry := range table {
			walk(t.Elem(), entry, path+"NAME.", visit)
		}
	case reflect.Struct:
		for _, f := range keysOf(t) {
			owner, name := t, f.Tag.Get("toml")
			if len(f.Index) > 1 {
				owner = t.FieldByIndex(f.Index[:len(f.Index)-1]).Type
			}
			visit(field{owner, name}, path+name, table[name] != nil)
			walk(f.Type, table[name], path+name+".", visit)
		}
	}
}
