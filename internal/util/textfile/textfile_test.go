package textfile

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/emsvc/emsvc/internal/test/testenv"
)

func read(t *testing.T, contents string) (string, error) {
	path := filepath.Join(t.TempDir(), "file")
	testenv.Check(t, os.WriteFile(path, []byte(contents), 0o600))
	text, err := Read(path, 1024)
	return string(text), err
}

func TestRead(t *testing.T) {
	full := strings.Repeat("a", 1024)
	for contents, want := range map[string]string{
		"": "", "a": "a", "é\r\n": "é\r\n", full: full,
		"\xef\xbb\xbfé": "é", "\xff\xfe\xe9\x00": "é", "\xfe\xff\x00\xe9": "é", "\xff\xfe": "",
	} {
		if got, err := read(t, contents); err != nil || got != want {
			t.Errorf("%q: got %q, %v", contents, got, err)
		}
	}
	for contents, want := range map[string]string{
		"a\nK\xf6ln":             "file:2: not UTF-8",
		"\xef\xbb\xbfa\nK\xf6ln": "file:2: not UTF-8",
		"a\x00b\x00":             "file:1: not UTF-8",
		full + "a":               "file: larger than the limit of 1 kB",
	} {
		if _, err := read(t, contents); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.20q: got %v, want %q", contents, err, want)
		}
	}
}

func FuzzRead(f *testing.F) {
	for _, seed := range []string{"a\n", "\xff\xfe\x00\xd8", "\xfe\xff\x00", "\xef\xbb"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, contents string) {
		if text, err := read(t, contents); err == nil && (!utf8.ValidString(text) || strings.Contains(text, "\x00")) {
			t.Errorf("got %q", text)
		}
	})
}
