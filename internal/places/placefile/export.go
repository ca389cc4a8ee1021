package placefile

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"iter"
	"slices"
	"strings"

	"github.com/emsvc/emsvc/internal/places/placedb"
	"github.com/emsvc/emsvc/internal/places/placekey"
	"github.com/emsvc/emsvc/internal/places/sheet"
)

// valuesOf returns the row that would be imported as this record.
func valuesOf(r *placedb.Record, where placedb.Packed, callback placedb.Numbers) *values {
	parts := r.Key.Parts()
	v := &values{
		node: parts.Node, port: parts.Port, bssid: parts.BSSID, chassis: parts.Chassis, subnet: parts.Subnet, terminal: parts.Terminal,
		place: r.Within, numbers: string(callback), description: r.Description,
	}
	if r.Key.Kind() == placekey.KindPlace {
		v[place], v[within] = parts.Place, r.Within
	}
	l, _ := where.Unpack() // A damaged location is left empty, so importing the row reports it.
	v.setLocation(l)
	return v
}

// standardColumns are in every export, so that the export of an empty database is a template.
const standardColumns = "node port bssid chassis subnet terminal place country state city street number postal_code building floor room latitude longitude"

// exporter writes the places of a database.
type exporter struct {
	db   *placedb.Reader
	flat bool
	err  error
}

func (x *exporter) places(yield func(*values) bool) {
	for r, err := range x.db.Records() {
		x.err = err
		if err != nil {
			return
		}
		if x.flat {
			r.Within, r.Own, r.OwnNumbers = "", r.Location, r.Numbers
		}
		if !yield(valuesOf(&r, r.Own, r.OwnNumbers)) {
			return
		}
	}
}

// rows yields the header and the rows. It reads the database twice, to leave out the rare columns that no place uses.
func (x *exporter) rows() iter.Seq[[]string] {
	var columns []field
	for name := range strings.FieldsSeq(standardColumns) {
		columns = append(columns, meaningOf(name).field)
	}
	var used [fieldCount]bool
	for v := range x.places {
		for f, text := range v {
			used[f] = used[f] || text != ""
		}
	}
	for f := range fieldCount {
		if used[f] && f != numbers && f != description && !slices.Contains(columns, f) {
			columns = append(columns, f)
		}
	}
	columns = append(columns, numbers, description)
	return func(yield func([]string) bool) {
		cells := make([]string, len(columns))
		emit := func(v *values) bool {
			for i, f := range columns {
				cells[i] = v[f]
			}
			return yield(cells)
		}
		if emit((*values)(&ourNames)) {
			x.places(emit)
		}
	}
}

func (x *exporter) writeJSON(to io.Writer) error {
	out, separator := bufio.NewWriter(to), "[\n"
	for v := range x.places {
		var members []string
		for f, text := range v {
			if text == "" {
				continue
			}
			value, err := encodeValue(field(f), text)
			if err != nil {
				return err
			}
			members = append(members, `"`+ourNames[f]+`":`+string(value))
		}
		fmt.Fprint(out, separator, "{", strings.Join(members, ","), "}")
		separator = ",\n"
	}
	fmt.Fprint(out, strings.Trim(separator, ",\n"), "\n]\n")
	return out.Flush()
}

func encodeValue(f field, text string) ([]byte, error) {
	switch {
	case f == numbers:
		return json.Marshal(placedb.Numbers(text).List())
	case f >= latitude && f <= radius:
		return []byte(text), nil
	}
	return json.Marshal(text)
}

// Export writes every place as "csv", "tsv", "xlsx" or "json". A place that is within a named one
// refers to it, unless flat asks for the whole address in every row.
func Export(to io.Writer, db *placedb.Reader, format string, flat bool) (err error) {
	x := &exporter{db: db, flat: flat}
	switch format {
	case "csv":
		err = sheet.WriteDelimited(to, ',', x.rows())
	case "tsv":
		err = sheet.WriteDelimited(to, '\t', x.rows())
	case "xlsx":
		err = sheet.WriteWorkbook(to, x.rows())
	case "json":
		err = x.writeJSON(to)
	default:
		err = fmt.Errorf("%q is not csv, tsv, xlsx or json", format)
	}
	return errors.Join(err, x.err)
}
