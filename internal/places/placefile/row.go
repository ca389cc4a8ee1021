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

func wrong(f field, format string, args ...any) error {
	return &fieldError{f, fmt.Sprintf(format, args...)}
}

// clean makes one line of a cell, without what cannot be seen.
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
	placeholders = []string{"-", "--", "\u2013", "\u2014", "n/a", "#n/a", "na", "nan", "null", "none", "nil", `\n`}
	// blanks mean nothing even in an address.
	blanks     = []string{"-", "--", "\u2013", "\u2014", "n/a", "tbd", "?"}
	failures   = []string{"#N/A", "#REF!", "#VALUE!", "#NAME?", "#DIV/0!", "#NUM!", "#NULL!"}
	scientific = regexp.MustCompile(`^\d([.,]\d+)?[eE]\+\d+$`)
	date       = regexp.MustCompile(`^(\d\d?[-.] ?(Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec)|(Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec)-\d\d|\d\d?/\d\d?/20[0-3]\d|20\d\d-\d\d-\d\d 00:00:00)$`)
)

// isText is for fields in which "none" may be meant.
func (f field) isText() bool {
	return f >= firstCivic && f != postalCode || f == description || f >= place && f <= defaultID
}

func (f field) isList() bool {
	return f == numbers || f == addressLine || f == bssid || f == subnet || f == terminal
}

// read returns a row's values, and the column that each came from.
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
			err = wrong(c.field, "%s", row.Faults[i].Problem)
		}
		if err != nil {
			from[c.field] = c.header
			return err
		}
	}
	return nil
}

// add takes a cell. Several columns may have one meaning.
func (v *values) add(f field, header, cell string) error {
	if len(cell) > maxCellSize {
		return wrong(f, "longer than the limit of %d kB", maxCellSize>>10)
	} else if f.isList() {
		cell = strings.ReplaceAll(strings.TrimSpace(cell), "\n", ",")
	}
	text, had := clean(cell), v[f]
	if !f.isText() && f != addressLine && utf8.RuneCountInString(text) < len(text) {
		text = width.Fold.String(text) // the digits of a Japanese keyboard
	}
	switch {
	case text == "" || text == had:
	case !utf8.ValidString(text) || strings.ContainsFunc(text, unicode.IsControl):
		return wrong(f, "must be text, without control characters")
	case !f.isText() && len(text) <= 4 && slices.Contains(placeholders, strings.ToLower(text)):
	case (f == floor || f == room || f == houseNumber || f == addressLine) && len(text) <= 3 && slices.Contains(blanks, strings.ToLower(text)):
	case (f == houseNumber || f == postalCode) && strings.Contains(text, "+") && scientific.MatchString(text):
		return wrong(f, "a spreadsheet has made %q of this number: format the column as text, and type it again", text)
	case f != description && slices.Contains(failures, text):
		return wrong(f, "the spreadsheet's formula failed with %s", text)
	case (f == port || f == room || f == floor || f == houseNumber) && len(text) >= 5 && date.MatchString(text):
		return wrong(f, "a spreadsheet has made the date %q of this cell: format the column as text, and type it again", text)
	case header == "zipcodeext":
		if had != "" && !strings.Contains(had, "-") {
			v[f] = had + "-" + "000"[:min(max(4-len(text), 0), 3)] + text
		}
	case had == "":
		v[f] = text
	case f == numbers || f == details || f == bssid:
		v[f] = had + ", " + text
	case f != description:
		return wrong(f, "is %.40q, but another column that means the same is %.40q: leave one out with --column HEADER=ignore", text, had)
	}
	return nil
}

func splitList(text string) (items []string) {
	for item := range strings.FieldsFuncSeq(text, func(r rune) bool { return r == ';' || r == ',' || r == '|' }) {
		if item = strings.TrimSpace(item); item != "" {
			items = append(items, item)
		}
	}
	return items
}

// readNumbers keeps each as it is written, since Teams' ELINs need not be numbers.
func readNumbers(text string) (placedb.Numbers, error) {
	if strings.Contains(text, "E+") && scientific.MatchString(text) {
		return "", wrong(numbers, "a spreadsheet has rounded the number to %q: format the column as text, and type it again", text)
	}
	var list []string
	for _, number := range splitList(text) {
		if at := strings.LastIndex(number, "--"); at >= 0 { // Cisco's route pattern comes first
			number = number[at+2:]
		}
		number = strings.TrimSuffix(strings.Trim(number, `'" `), ".0")
		if len(number) > maxNumberSize || len(list) == maxNumbers {
			return "", wrong(numbers, "more than the limit of %d numbers of %d bytes", maxNumbers, maxNumberSize)
		} else if number != "" && !slices.Contains(list, number) {
			list = append(list, number)
		}
	}
	return placedb.Numbers(strings.Join(list, ";")), nil
}

// shorten cuts a description, which is not worth refusing a file for.
func shorten(text string) string {
	if len(text) <= maxDescriptionSize {
		return text
	}
	return strings.ToValidUTF8(text[:maxDescriptionSize-len("…")], "") + "…"
}

// at says where a mistake is.
func at(source string, from *[fieldCount]string, err error) error {
	if mistake, ok := errors.AsType[*fieldError](err); ok && from[mistake.field] != "" {
		return fmt.Errorf("%s, column %q: %s", source, from[mistake.field], mistake.problem)
	}
	return fmt.Errorf("%s: %w", source, err)
}
