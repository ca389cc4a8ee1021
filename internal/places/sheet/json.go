package sheet

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

const maxJSONDepth = 32

// inlined names the JSON objects that are flattened, so that their members become columns of the row.
var inlined = []string{"fields", "location", "address", "civic", "position", "custom_fields", "custom_field_data"}

// stripLeadingComments empties the comment lines at the top of a text. It keeps their line feeds, so that errors give
// the right line numbers.
func stripLeadingComments(text string) string {
	lines := 0
	for ; strings.HasPrefix(text, "//") || strings.HasPrefix(text, "#"); lines++ {
		_, text, _ = strings.Cut(text, "\n")
	}
	return strings.Repeat("\n", lines) + text
}

// isJSON reports whether text starts like JSON. It is false for a CSV file whose title is in square brackets.
func isJSON(text string) bool {
	if text == "" {
		return false
	}
	rest := strings.TrimSpace(text[1:])
	return text[0] == '{' || text[0] == '[' && (rest == "" || strings.ContainsAny(rest[:1], `{["]`))
}

type member struct{ name, value string }

// list holds the objects of one JSON array. Its rows are sparse, since each object may have different members.
type list struct {
	name    string
	header  []string
	columns map[string]int
	rows    [][]sparseCell
}

type sparseCell struct {
	column int
	value  string
}

func (l *list) add(members []member) error {
	if len(l.rows) == maxRows {
		return errTooManyRows
	}
	row := make([]sparseCell, 0, len(members))
	for _, m := range members {
		column, ok := l.columns[m.name]
		if !ok {
			column = len(l.header)
			l.header = append(l.header, m.name)
			l.columns[m.name] = column
		}
		if column >= maxColumns {
			return fmt.Errorf("more than the limit of %d different members", maxColumns)
		} else if m.value != "" {
			row = append(row, sparseCell{column, m.value})
		}
	}
	l.rows = append(l.rows, row)
	return nil
}

func (l *list) sheet() Sheet {
	return Sheet{Name: l.name, Header: l.header, Rows: func(yield func(Row, error) bool) {
		cells := make([]string, len(l.header))
		for i, sparse := range l.rows {
			row := Row{Number: i + 1, Cells: cells, Share: float64(i+1) / float64(len(l.rows))}
			clear(cells)
			for _, cell := range sparse {
				if had := cells[cell.column]; had != "" && had != cell.value {
					row.Faults = append(row.Faults, Fault{cell.column, fmt.Sprintf("is given twice, as %.40q and as %.40q", had, cell.value)})
				}
				cells[cell.column] = cell.value
			}
			if len(sparse) > 0 && !yield(row, nil) {
				return
			}
		}
	}}
}

type jsonReader struct {
	tokens
	name  string
	lists []*list
}

// readJSON reads an array of objects, an object that holds such arrays, or a sequence of objects.
func readJSON(name, text string) (sheets []Sheet, err error) {
	if err := checkJSON(text); err != nil {
		return nil, err
	}
	r := jsonReader{tokens: tokens{text}, name: name}
	if err := r.document(); err != nil {
		return nil, fmt.Errorf("line %d: %w", 1+strings.Count(text[:len(text)-len(r.rest)], "\n"), err)
	}
	lists := slices.DeleteFunc(r.lists, func(l *list) bool { return len(l.rows) == 0 })
	for _, l := range lists {
		if len(lists) == 1 {
			l.name = name
		}
		sheets = append(sheets, l.sheet())
	}
	return sheets, nil
}

func (r *jsonReader) newList(name string) *list {
	r.lists = append(r.lists, &list{name: name, columns: map[string]int{}})
	return r.lists[len(r.lists)-1]
}

func (r *jsonReader) document() (err error) {
	for top := r.newList(r.name); err == nil && r.peek() != 0; {
		switch {
		case r.enter('['):
			var scalars string
			scalars, err = r.array(top, 1)
			if err == nil && scalars != "" {
				err = errors.New("each element of the array must be an object")
			}
		case r.enter('{'):
			var members []member
			lists := len(r.lists)
			// An object that holds lists is only their envelope, and is not a row itself.
			members, err = r.object(nil, true, 1)
			if err == nil && len(r.lists) == lists {
				err = top.add(members)
			}
		default:
			err = errors.New("expected an array or an object")
		}
	}
	return err
}

// array adds an array's objects to the list, unless that is nil. It returns the other elements, joined by semicolons.
func (r *jsonReader) array(into *list, depth int) (_ string, err error) {
	var scalars []string
	var members []member
	for err == nil && r.more() {
		if into != nil && r.enter('{') {
			members, err = r.object(members[:0], false, depth+1)
			if err == nil {
				err = into.add(members)
			}
			continue
		}
		var text string
		text, err = r.value(depth)
		if text != "" && len(scalars) < maxColumns {
			scalars = append(scalars, text)
		}
	}
	return strings.Join(scalars, ";"), err
}

// object appends an object's members. If envelope is set, each array of objects in it becomes a list of its own.
func (r *jsonReader) object(members []member, envelope bool, depth int) (_ []member, err error) {
	for err == nil && r.more() {
		m := member{name: r.scalar()}
		wrapper := envelope && m.name == "data"
		switch {
		case depth > maxJSONDepth || len(members) > maxColumns || len(r.lists) > maxColumns:
			err = errTooDeep
		case r.peek() == '{' && (wrapper || slices.Contains(inlined, strings.ToLower(m.name))) && r.enter('{'):
			members, err = r.object(members, wrapper, depth+1)
			continue
		case envelope && r.enter('['):
			l := r.newList(r.name + " list " + strconv.Quote(m.name))
			m.value, err = r.array(l, depth+1)
			if len(l.rows) == 0 {
				r.lists = r.lists[:len(r.lists)-1]
			}
		default:
			m.value, err = r.value(depth)
		}
		members = append(members, m)
	}
	return members, err
}

var errTooDeep = fmt.Errorf("more than the limit of %d levels, or of %d members", maxJSONDepth, maxColumns)

// value returns the next value as the text of a cell. For an object it returns the "name" member, which is how NetBox
// refers to other records.
func (r *jsonReader) value(depth int) (string, error) {
	switch {
	case depth > maxJSONDepth:
		return "", errTooDeep
	case r.enter('['):
		return r.array(nil, depth+1)
	case r.enter('{'):
		members, err := r.object(nil, false, depth+1)
		if i := slices.IndexFunc(members, func(m member) bool { return m.name == "name" }); i >= 0 {
			return members[i].value, err
		}
		return "", err
	}
	return r.scalar(), nil
}
