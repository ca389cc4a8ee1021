// Package scaffold writes a first configuration, for `pona init` and `relay init`.
package scaffold

import (
	"fmt"
	"reflect"
	"strconv"
	"strings"
	"unicode"

	"github.com/emsvc/emsvc/location"
)

// Draft builds a TOML file. It escapes all values and table names, so that no input can add a setting.
type Draft struct{ text strings.Builder }

// Comment adds a comment line. The line is not escaped, so it must not come from the user.
func (d *Draft) Comment(line string) { d.text.WriteString("# " + line + "\n") }

// Table starts a table. The names "port", "eth0" and "location" give [port.eth0.location].
func (d *Draft) Table(names ...string) {
	for i, name := range names {
		if name == "" || strings.Trim(name, "abcdefghijklmnopqrstuvwxyz0123456789_-") != "" {
			names[i] = quote(name)
		}
	}
	d.text.WriteString("\n[" + strings.Join(names, ".") + "]\n")
}

// Text sets a key, unless the value is empty.
func (d *Draft) Text(key, value string) {
	if value != "" {
		d.set(key, quote(value))
	}
}

// List sets a key, unless there are no values.
func (d *Draft) List(key string, values []string) {
	var quoted []string
	for _, value := range values {
		quoted = append(quoted, quote(value))
	}
	if quoted != nil {
		d.set(key, "["+strings.Join(quoted, ", ")+"]")
	}
}

// Location adds the [location] table, unless it would be empty.
func (d *Draft) Location(l location.Location) {
	if l == (location.Location{}) {
		return
	}
	d.Table("location")
	for field, value := range reflect.ValueOf(l.Civic).Fields() {
		d.Text(field.Tag.Get("toml"), value.String())
	}
	d.number("latitude", l.Latitude)
	d.number("longitude", l.Longitude)
}

func (d *Draft) number(key string, value *float64) {
	if value != nil {
		d.set(key, strings.ToLower(strconv.FormatFloat(*value, 'g', -1, 64))) // TOML writes nan and inf in lower case. The loader then refuses them.
	}
}

func (d *Draft) set(key, value string) { d.text.WriteString(key + " = " + value + "\n") }

// quote returns a TOML basic string. It keeps bytes that are not UTF-8, so that the loader refuses them.
func quote(text string) string {
	var escapes []string
	for _, r := range text {
		if r == '"' || r == '\\' {
			escapes = append(escapes, string(r), `\`+string(r))
		} else if !unicode.IsGraphic(r) {
			escapes = append(escapes, string(r), fmt.Sprintf(`\U%08X`, r))
		}
	}
	return `"` + strings.NewReplacer(escapes...).Replace(text) + `"`
}
