// Package sheet reads CSV, TSV, .xlsx and JSON files into tables of text. It accepts the encodings, titles and comments
// that real exports have. It also writes CSV, TSV and .xlsx, so that no cell is run as a formula.
package sheet

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"iter"
	"os"
	"strings"
)

// These are the limits on a file that is read.
const (
	MaxFileSize = 512 << 20
	maxRows     = 2_000_000 // This applies to each sheet.
	maxColumns  = 1024
	// maxPreamble is how many lines of titles and comments may stand above the header.
	maxPreamble = 50
)

// Options say how to read a file.
type Options struct {
	// Encoding names the encoding of text that has no byte-order mark. If it is empty, the encoding is detected.
	Encoding string
	// Known reports whether a cell is the name of a column. The header is the row with the most known names.
	Known func(name string) bool
	// MaxUnpacked, if set, lowers the limit on a workbook's uncompressed size, in bytes.
	MaxUnpacked uint64
}

func (o Options) score(cells []string) (known int) {
	for _, cell := range cells {
		if len(cell) < 100 && o.Known(cell) {
			known++
		}
	}
	return known
}

// Sheet is one table of a file.
type Sheet struct {
	// Name is the file's name, followed by the sheet's if the file can have several sheets.
	Name string
	// Header is the row that looks most like a header, and HeaderRow is its number. It may have no known name at all.
	Header    []string
	HeaderRow int
	// Rows yields the rows beneath the header that are not blank. An error ends the sequence, and names its row.
	Rows iter.Seq2[Row, error]
	// Hidden is set for a sheet that its workbook does not show.
	Hidden bool
	// Guessed is set for text that is not Unicode, and was assumed to be Windows-1252.
	Guessed bool
}

// Row is one row of a sheet. Its cells are valid only until the next row is read.
type Row struct {
	// Number is the row's number in a spreadsheet. In JSON it counts the objects from 1.
	Number int
	// Cells may be fewer than the columns. Only a malformed row of a text file has more.
	Cells []string
	// Faults are cells that do not hold what was typed into them.
	Faults []Fault
	// Share is how much of the sheet has been read, from 0 to 1.
	Share float64
}

// Fault is a cell whose value is unreliable, such as a failed formula. It matters only if its column is used.
type Fault struct {
	Column  int
	Problem string
}

// Load reads a file of at most [MaxFileSize] bytes. The path "-" is standard input.
func Load(path string) (_ []byte, err error) {
	file := os.Stdin
	if path != "-" {
		file, err = os.Open(path)
		if err != nil {
			return nil, err
		}
		defer file.Close()
	}
	info, err := file.Stat()
	if err != nil {
		return nil, err
	}
	var data bytes.Buffer
	if info.Size() <= MaxFileSize {
		data.Grow(int(info.Size()) + bytes.MinRead)
		_, err = data.ReadFrom(io.LimitReader(file, MaxFileSize+1))
	}
	if max(info.Size(), int64(data.Len())) > MaxFileSize {
		return nil, fmt.Errorf("%s: larger than the limit of %d MB: split it", path, MaxFileSize>>20)
	}
	return data.Bytes(), err
}

// Read returns a file's sheets. It detects the format from the content, because file extensions are often wrong. The
// name is only for messages.
func Read(name string, data []byte, o Options) (sheets []Sheet, err error) {
	sheets, err = read(name, data, o)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	return sheets, nil
}

func read(name string, data []byte, o Options) ([]Sheet, error) {
	switch {
	case bytes.HasPrefix(data, []byte("PK\x03\x04")):
		return readWorkbook(name, data, o)
	case bytes.HasPrefix(data, []byte("\xD0\xCF\x11\xE0")):
		return nil, errors.New("an old .xls workbook, or one with a password: save it as .xlsx without one, or as CSV")
	case bytes.HasPrefix(data, []byte("\x1F\x8B")):
		return nil, errors.New("compressed with gzip: unpack it first")
	}
	text, guessed, err := decode(data, o.Encoding)
	if err != nil {
		return nil, err
	}
	var sheets []Sheet
	switch start := strings.TrimSpace(text); {
	case start == "":
		return nil, errors.New("the file is empty")
	case isJSON(strings.TrimSpace(stripLeadingComments(text))):
		sheets, err = readJSON(name, stripLeadingComments(text))
	case strings.HasPrefix(start, "<"):
		return nil, errors.New("XML or HTML, not a table: save it as CSV or .xlsx")
	default:
		sheets = []Sheet{readDelimited(name, text, o)}
	}
	for i := range sheets {
		sheets[i].Guessed = guessed
	}
	return sheets, err
}

// trimBlank drops the empty cells at the end of a row.
func trimBlank(cells []string) []string {
	for len(cells) > 0 && strings.TrimSpace(cells[len(cells)-1]) == "" {
		cells = cells[:len(cells)-1]
	}
	return cells
}

var errTooManyRows = fmt.Errorf("more than the limit of %d rows: split it", maxRows)
