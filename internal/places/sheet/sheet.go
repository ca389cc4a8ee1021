// Package sheet reads CSV, TSV, .xlsx and JSON files, as people really save them, into sheets of
// text, and writes sheets that a spreadsheet will not run.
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

// The limits of what is read.
const (
	MaxFileSize = 512 << 20
	maxRows     = 2_000_000 // of a sheet
	maxColumns  = 1024
	// maxPreamble is how many lines of titles and comments may stand above the header.
	maxPreamble = 50
)

// Options say how to read a file.
type Options struct {
	// Encoding names that of text without a byte-order mark. If empty, it is detected.
	Encoding string
	// Known reports whether a cell is the name of a column. The header is the row with the most.
	Known func(name string) bool
	// MaxUnpacked, if set, lowers the bytes that a workbook may unpack to.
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
	// Name is the file's, and the sheet's if the file can have several.
	Name string
	// Header is the row that is most like one, at HeaderRow. No name in it need be known.
	Header    []string
	HeaderRow int
	// Rows yields those beneath the header that are not blank. An error ends them, and names its place.
	Rows iter.Seq2[Row, error]
	// Hidden is for a sheet that its workbook does not show.
	Hidden bool
	// Guessed is for text that is not Unicode, and was taken for Windows-1252.
	Guessed bool
}

// Row is valid until the next one is read.
type Row struct {
	// Number is as a spreadsheet shows it, or in JSON counts the objects from 1.
	Number int
	// Cells may be fewer than the columns. They are more only in a wrong row of a text file.
	Cells []string
	// Faults are cells that do not hold what was typed into them.
	Faults []Fault
	// Share is how much of the sheet has been read, from 0 to 1.
	Share float64
}

// Fault is a cell that cannot be trusted, which matters only if its column does.
type Fault struct {
	Column  int
	Problem string
}

// Load reads a file of at most [MaxFileSize] bytes. The path "-" is standard input.
func Load(path string) (_ []byte, err error) {
	file := os.Stdin
	if path != "-" {
		if file, err = os.Open(path); err != nil {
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

// Read returns a file's sheets. It goes by the content, since names lie; name is only for messages.
func Read(name string, data []byte, o Options) (sheets []Sheet, err error) {
	if sheets, err = read(name, data, o); err != nil {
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
	case isJSON(strings.TrimSpace(uncommented(text))):
		sheets, err = readJSON(name, uncommented(text))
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
