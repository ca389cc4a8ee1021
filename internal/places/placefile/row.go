package placefile

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/unicode/norm"
	"golang.org/x/text/width"

	"github.com/emsvc/emsvc/internal/places/placedb"
	"github.com/emsvc/emsvc/internal/places/sheet"
)

const (
	maxCellSize        = 16 << 10
	maxDescriptionSize = 1024
	maxNumbers         = 100
	maxNumberSize      = 128
)

// values are the cells of one row by their meaning.
type values [fieldCount]string

// fieldError is a mistake in one value.
type fieldError struct {
	field   field
	problem string
}

func (e *fieldError) Error() string { return ourNames[e.field] + ": " + e.problem }

func fieldErrorf(f field, format string, args ...any) error {
	return &fieldError{f, fmt.Sprintf(format, args...)}
}

// clean collapses a cell's white space to make one line, and removes invisible characters.
func clean(cell string) string {
	plain := !strings.Contains(cell, "  ")
	for i := 0; i < len(cell) && plain; i++ {
		plain = cell[i] >= ' ' && cell[i] < utf8.RuneSelf
	}
	if plain {
		return strings.TrimSpace(cell)
	}
	visible := strings.Map(func(r rune) rune {
		if strings.ContainsRune("\uFEFF\u200B\u200E\u200F\u202A\u202C\u2060\u00AD", r) {
			return -1
		}
		return r
	}, cell)
	return norm.NFC.String(strings.Join(strings.Fields(visible), " "))
}

var (
	// placeholders stand for an empty cell, except in a text field.
	placeholders = []string{"-", "--", "\u2013", "\u2014", "n/a", "#n/a", "na", "nan", "null", "none", "nil", `\n`}
	// blanks also stand for an empty floor, room, house number or address line.
	blanks        = []string{"-", "--", "\u2013", "\u2014", "n/a", "tbd", "?"}
	formulaErrors = []string{"#N/A", "#REF!", "#VALUE!", "#NAME?", "#DIV/0!", "#NUM!", "#NULL!"}
	scientific    = regexp.MustCompile(`^\d([.,]\d+)?[eE]\+\d+$`)
	date          = regexp.MustCompile(`^(\d\d?[-.] ?(Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec)|(Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec)-\d\d|\d\d?/\d\d?/20[0-3]\d|20\d\d-\d\d-\d\d 00:00:00)$`)
)

// isText reports whether a field is free text, in which a word such as "none" may be a real value.
func (f field) isText() bool {
	return f >= firstCivic && f != postalCode || f == description || f >= place && f <= defaultID
}

func (f field) isList() bool {
	return f == numbers || f == addressLine || f == bssid || f == subnet || f == terminal
}

// read fills v with a row's values, and from with the header of the column that each came from.
func (l *layout) read(row sheet.Row, v *values, from *[fieldCount]string) error {
	*v = values{}
	if len(row.Cells) > l.width {
		return fmt.Errorf("has %d cells, but the header has %d: put quotes round a cell that holds the delimiter, such as a decimal comma", len(row.Cells), l.width)
	}
	for _, c := range l.columns {
		if v[c.field] == "" {
			from[c.field] = c.header
		}
		if c.index >= len(row.Cells) || row.Cells[c.index] == "" {
			continue
		}
		var err error
		if i := slices.IndexFunc(row.Faults, func(f sheet.Fault) bool { return f.Column == c.index }); i < 0 {
			err = v.add(c.field, c.folded, row.Cells[c.index])
		} else if c.field != description {
			err = fieldErrorf(c.field, "%s", row.Faults[i].Problem)
		}
		if err != nil {
			from[c.field] = c.header
			return err
		}
	}
	return nil
}

// add cleans a cell, checks it for damage by a spreadsheet, and stores it. Several columns may have the same field.
func (v *values) add(f field, header, cell string) error {
	if len(cell) > maxCellSize {
		return fieldErrorf(f, "longer than the limit of %d kB", maxCellSize>>10)
	} else if f.isList() {
		cell = strings.ReplaceAll(strings.TrimSpace(cell), "\n", ",")
	}
	text, had := clean(cell), v[f]
	if !f.isText() && f != addressLine && utf8.RuneCountInString(text) < len(text) {
		text = width.Fold.String(text) // A Japanese keyboard types full-width digits.
	}
	switch {
	case text == "" || text == had:
	case !utf8.ValidString(text) || strings.ContainsFunc(text, unicode.IsControl):
		return fieldErrorf(f, "must be text, without control characters")
	case !f.isText() && len(text) <= 4 && slices.Contains(placeholders, strings.ToLower(text)):
	case (f == floor || f == room || f == houseNumber || f == addressLine) && len(text) <= 3 && slices.Contains(blanks, strings.ToLower(text)):
	case (f == houseNumber || f == postalCode) && strings.Contains(text, "+") && scientific.MatchString(text):
		return fieldErrorf(f, "a spreadsheet has made %q of this number: format the column as text, and type it again", text)
	case f != description && slices.Contains(formulaErrors, text):
		return fieldErrorf(f, "the spreadsheet's formula failed with %s", text)
	case (f == port || f == room || f == floor || f == houseNumber) && len(text) >= 5 && date.MatchString(text):
		return fieldErrorf(f, "a spreadsheet has made the date %q of this cell: format the column as text, and type it again", text)
	case header == "zipcodeext":
		if had != "" && !strings.Contains(had, "-") {
			v[f] = had + "-" + "000"[:min(max(4-len(text), 0), 3)] + text
		}
	case had == "":
		v[f] = text
	case f == numbers || f == details || f == bssid:
		v[f] = had + ", " + text
	case f != description:
		return fieldErrorf(f, "is %.40q, but another column that means the same is %.40q: leave one out with --column HEADER=ignore", text, had)
	}
	return nil
}

func splitList(text string) (items []string) {
	for item := range strings.FieldsFuncSeq(text, func(r rune) bool { return r == ';' || r == ',' || r == '|' }) {
		item = strings.TrimSpace(item)
		if item != "" {
			items = append(items, item)
		}
	}
	return items
}

// readNumbers reads a list of callback numbers. It keeps each as it is written, since an ELIN in Teams need not be numeric.
func readNumbers(text string) (placedb.Numbers, error) {
	if strings.Contains(text, "E+") && scientific.MatchString(text) {
		return "", fieldErrorf(numbers, "a spreadsheet has rounded the number to %q: format the column as text, and type it again", text)
	}
	var list []string
	for _, number := range splitList(text) {
		if at := strings.LastIndex(number, "--"); at >= 0 { // Cisco puts a route pattern before the number.
			number = number[at+2:]
		}
		number = strings.TrimSuffix(strings.Trim(number, `'" `), ".0")
		if len(number) > maxNumberSize || len(list) == maxNumbers {
			return "", fieldErrorf(numbers, "more than the limit of %d numbers of %d bytes", maxNumbers, maxNumberSize)
		} else if number != "" && !slices.Contains(list, number) {
			list = append(list, number)
		}
	}
	return placedb.Numbers(strings.Join(list, ";")), nil
}

// shorten truncates a long description, which is no reason to refuse a file.
func shorten(text string) string {
	if len(text) <= maxDescriptionSize {
		return text
	}
	return strings.ToValidUTF8(text[:maxDescriptionSize-len("…")], "") + "…"
}

// locateError adds the file, the row and, if it is known, the column to an error.
func locateError(source string, from *[fieldCount]string, err error) error {
	if mistake, ok := errors.AsType[*fieldError](err); ok && from[mistake.field] != "" {
		return fmt.Errorf("%s, column %q: %s", source, from[mistake.field], mistake.problem)
	}
	return fmt.Errorf("%s: %w", source, err)
}
