package config

import (
	"cmp"
	"encoding"
	"errors"
	"maps"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/agnivade/levenshtein"
)

// table is an untyped TOML table. The TOML library could fill in structs itself, but its errors name Go types and
// suggest no correction.
type table = map[string]any

type decoder struct {
	file File
	root reflect.Type
}

func (d decoder) decode(key Key, from any, into reflect.Value) error {
	if into.Kind() == reflect.Pointer {
		into.Set(reflect.New(into.Type().Elem()))
		into = into.Elem()
	}
	if into.Type() == reflect.TypeFor[time.Duration]() {
		text, _ := from.(string)
		duration, err := time.ParseDuration(text)
		if err != nil {
			return d.file.Errorf(key, `must be a time with its unit, in quotes, such as "90m" or "3h"`)
		}
		into.SetInt(int64(duration))
		return nil
	}
	if parser, ok := reflect.TypeAssert[encoding.TextUnmarshaler](into.Addr()); ok {
		text, ok := from.(string)
		if !ok {
			return d.file.Errorf(key, "must be text in quotes")
		}
		if err := parser.UnmarshalText([]byte(text)); err != nil {
			return d.file.Errorf(key, "%w", err)
		}
		return nil
	}
	switch into.Kind() {
	case reflect.Struct, reflect.Map:
		if entries, ok := from.(table); ok {
			return d.decodeTable(key, entries, into)
		}
		return d.file.Errorf(key, "must be a table, as in [%s]", key)
	case reflect.Slice:
		items, ok := from.([]any)
		if !ok {
			items = []any{from}
		}
		into.Set(reflect.MakeSlice(into.Type(), len(items), len(items)))
		for i, item := range items {
			if err := d.decode(key, item, into.Index(i)); err != nil {
				return err
			}
		}
		return nil
	}
	if wanted := setScalar(from, into); wanted != "" {
		return d.file.Errorf(key, "must be %s", wanted)
	}
	return nil
}

// setScalar stores a scalar value. If the value has the wrong type, it returns a description of the right one.
func setScalar(from any, into reflect.Value) (wanted string) {
	whole, isWhole := from.(int64)
	switch value := reflect.ValueOf(from); {
	case value.Kind() == into.Kind():
		into.Set(value.Convert(into.Type()))
	case isWhole && into.Kind() == reflect.String: // floor = 3
		into.SetString(strconv.FormatInt(whole, 10))
	case isWhole && into.CanFloat():
		into.SetFloat(float64(whole))
	case isWhole && into.CanUint() && whole >= 0 && !into.OverflowUint(uint64(whole)):
		into.SetUint(uint64(whole))
	case into.CanUint():
		return "a whole number from 0 to " + strconv.FormatUint(1<<into.Type().Bits()-1, 10)
	case into.CanFloat():
		return "a number, without quotes and with a decimal point if any"
	case into.Kind() == reflect.Bool:
		return "true or false"
	default:
		return "text in quotes"
	}
	return ""
}

func (d decoder) decodeTable(key Key, entries table, into reflect.Value) error {
	line := func(name string) int { return d.file.lines[key.In(name).String()] }
	names := slices.SortedFunc(maps.Keys(entries), func(a, b string) int { return cmp.Or(line(a)-line(b), strings.Compare(a, b)) })
	var problems []error
	given := map[string]string{}
	for _, name := range names {
		if into.Kind() == reflect.Map {
			if into.IsNil() {
				into.Set(reflect.MakeMap(into.Type()))
			}
			entry := reflect.New(into.Type().Elem()).Elem()
			problems = append(problems, d.decode(key.In(name), entries[name], entry))
			into.SetMapIndex(reflect.ValueOf(name), entry)
			continue
		}
		field, known := fieldNamed(into.Type(), name)
		if !known {
			problems = append(problems, d.file.Errorf(key.In(name), "unknown key%s", d.suggest(into.Type(), name)))
		} else if other, twice := given[field.Name]; twice {
			problems = append(problems, d.file.Errorf(key.In(name), "is another name for %s, which is given too", other))
		} else {
			given[field.Name] = name
			if usual := field.Tag.Get("toml"); line(usual) == 0 {
				d.file.lines[key.In(usual).String()] = line(name)
			}
			problems = append(problems, d.decode(key.In(name), entries[name], into.FieldByIndex(field.Index)))
		}
	}
	return errors.Join(problems...)
}

func fields(t reflect.Type) []reflect.StructField {
	return slices.DeleteFunc(reflect.VisibleFields(t), func(f reflect.StructField) bool { return f.Tag.Get("toml") == "" })
}

func fieldNamed(t reflect.Type, name string) (reflect.StructField, bool) {
	for _, field := range fields(t) {
		if name == field.Tag.Get("toml") || name != "" && strings.EqualFold(name, field.Tag.Get("rfc")) {
			return field, true
		}
	}
	return reflect.StructField{}, false
}

// suggest returns a hint to append to the error about an unknown key.
func (d decoder) suggest(t reflect.Type, name string) string {
	var names []string
	for _, field := range fields(t) {
		names = append(names, field.Tag.Get("toml"))
	}
	if _, atTop := fieldNamed(d.root, name); atTop && t != d.root && name != "port" {
		return "; it belongs at the top of the file, before any [table]"
	}
	for _, field := range fields(t) {
		inner := field.Type
		if inner.Kind() == reflect.Pointer {
			inner = inner.Elem()
		}
		if inner.Kind() == reflect.Struct {
			if _, inside := fieldNamed(inner, name); inside {
				return "; it belongs in the " + field.Tag.Get("toml") + " table"
			}
		}
	}
	if meant := Nearest(name, names); meant != "" {
		return "; did you mean " + strconv.Quote(meant) + "?"
	}
	return "; the keys here are " + strings.Join(names, ", ")
}

// Nearest returns the name that word is most likely a misspelling of, or "".
func Nearest(word string, names []string) (nearest string) {
	word = strings.ToLower(word)
	if len(word) > 64 {
		return ""
	}
	// Distances are in half edits, so that "lat" can be nearer to "latitude" than to "seat".
	best := 2 * (len(word)/3 + 2)
	for _, name := range names {
		distance := 2 * levenshtein.ComputeDistance(word, name)
		if len(word) >= 3 && (strings.HasPrefix(name, word) || strings.HasSuffix(word, "_"+name)) {
			distance = min(distance, 3)
		}
		if distance < best {
			best, nearest = distance, name
		}
	}
	return nearest
}
