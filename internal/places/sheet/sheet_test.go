package sheet

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/emsvc/emsvc/internal/test/testenv"
)

var options = Options{Known: func(name string) bool { return name == "city" || name == "room" }}

// dump returns a file's cells on one line, or its error.
func dump(data []byte, o Options) string {
	sheets, err := Read("f", data, o)
	if err != nil {
		return err.Error()
	}
	var lines []string
	for _, sheet := range sheets {
		lines = append(lines, strings.Join(sheet.Header, "|"))
		for row, err := range sheet.Rows {
			if err != nil {
				return err.Error()
			}
			lines = append(lines, strings.Join(row.Cells, "|"))
			for _, fault := range row.Faults {
				lines = append(lines, fmt.Sprint(row.Number, fault))
			}
		}
	}
	return strings.Join(lines, " / ")
}

func wide(order unicode.Endianness, mark unicode.BOMPolicy) string {
	text, _ := unicode.UTF16(order, mark).NewEncoder().String("city\troom\r\nKöln\t007\r\n")
	return text
}

var equivalentFiles = []string{
	"city,room\nKöln,007",
	"\uFEFFcity;room\r\nKöln;007\r\n\x1A",
	"city|room\rK\xF6ln|'007\r",
	"sep=;\nRooms, \"as of May\n\n# city; room\ncity;room\n;\n# note\n \"Köln\" ;=\"007\";;\ncity;room\n",
	wide(unicode.LittleEndian, unicode.UseBOM), wide(unicode.BigEndian, unicode.IgnoreBOM),
	`[{"city": "K\u00f6ln", "room": "007"}]`,
	"// rooms\n" + `{"count": 1, "results": [{"fields": {"city": {"id": 4, "name": "Köln"}, "room": ["007"]}}]}`,
	`{"city": "Köln", "location": {"room": "007"}}` + "\n{}",
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	for _, text := range equivalentFiles {
		if got := dump([]byte(text), options); got != "city|room / Köln|007" {
			t.Errorf("%q reads as %q", text, got)
		}
	}
	if got := dump([]byte("city,room\n\xA3\xF3d\x9F,1\n"), Options{Encoding: "cp1250", Known: options.Known}); !strings.Contains(got, "Łódź") {
		t.Error(got)
	}
}

func TestMistakesAreNamed(t *testing.T) {
	for text, want := range map[string]string{
		"city,room\n\"a\nb\",1\n\nc,\"2\nd,3\n": "f row 4: a quote is opened and never closed",
		"city,room\n\"a,1\nb,\"2\"\n":           "f row 2: a quote is not closed",
		"city,room\na,1\nb":                     "f row 3: the last row has fewer cells",
		"city,room\n\xA3\xF3d\x9F,1\n":          "line 2: cannot tell the encoding",
		"city,room\n\xCC\xEE\xF1\xEA\xE2\xE0,1": "--encoding",
		"city,room\nK\xF6ln,1\nKöln,2":          "line 3: cannot tell the encoding",
		"[{\"city\": 1},\n{\"city\" 2}]":        "f: line 2: invalid character",
		`[{"city": 1}`:                          "cut short",
		`[{"city": "a", "city": "b"}]`:          "is given twice",
		" \n":                                   "empty",
		"\xD0\xCF\x11\xE0":                      "old .xls",
		"PK\x03\x04":                            "not a whole .xlsx",

		strings.Repeat("[", 100_000):                                       "max depth",
		strings.Repeat("[", 99) + strings.Repeat("]", 99):                  "limit of 32 levels",
		strings.Repeat(`{"location":`, 99) + "1" + strings.Repeat("}", 99): "limit of 32 levels",
		"city,room\n" + strings.Repeat("a,", 2000) + "":                    "limit of 1024 columns",
	} {
		if got := dump([]byte(text), options); !strings.Contains(got, want) {
			t.Errorf("%.60q reads as %.200q", text, got)
		}
	}
}

func TestLargeFileIsNotRead(t *testing.T) {
	path := filepath.Join(t.TempDir(), "large.csv")
	testenv.Check(t, os.WriteFile(path, nil, 0o600))
	testenv.Check(t, os.Truncate(path, MaxFileSize+1))
	if _, err := Load(path); err == nil || !strings.Contains(err.Error(), "limit of 512 MB") {
		t.Error(err)
	}
}

func TestWrittenCellsDoNotRunAndReadBack(t *testing.T) {
	rows := [][]string{{"city", "room"}, {"=1+1", "@SUM(A1)"}, {"+1555", "-1+1"}, {"'x", "'007"}, {`="1"`, "-105.27"}, {"#1;=2", "_x0041_ <&>"}}
	want := "city|room / =1+1|@SUM(A1) / +1555|-1+1 / 'x|'007 / =\"1\"|-105.27 / #1;=2|_x0041_ <&>"
	var text, book bytes.Buffer
	testenv.Check(t, WriteDelimited(&text, ',', slices.Values(rows)))
	testenv.Check(t, WriteWorkbook(&book, slices.Values(rows)))
	if !strings.HasPrefix(text.String(), "city,room\n'=1+1,'@SUM(A1)\n'+1555,'-1+1\n''x,''007\n\"'=\"\"1\"\"\",-105.27\n\"#1;=2\",") {
		t.Errorf("wrote %s", &text)
	}
	for _, file := range [][]byte{text.Bytes(), book.Bytes()} {
		if got := dump(file, options); got != want {
			t.Errorf("read %s", got)
		}
	}
}

func FuzzRead(f *testing.F) {
	for _, text := range equivalentFiles {
		f.Add([]byte(text))
	}
	f.Add(book(f, cells))
	f.Fuzz(func(t *testing.T, data []byte) {
		if first, second := dump(data, options), dump(data, options); first != second {
			t.Errorf("read %q, and then %q", first, second)
		}
	})
}
