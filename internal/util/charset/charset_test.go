package charset

import (
	"testing"

	"golang.org/x/text/encoding"
)

// decode returns "unknown" for a nil encoding.
func decode(t *testing.T, from encoding.Encoding, text string) string {
	t.Helper()
	if from == nil {
		return "unknown"
	}
	decoded, err := from.NewDecoder().String(text)
	if err != nil {
		t.Fatal(err)
	}
	return decoded
}

func TestFromBOM(t *testing.T) {
	for _, c := range []struct{ text, want string }{
		{"\xFF\xFE\xE9\x00", "é"},
		{"\xFE\xFF\x00\xE9", "é"},
		{"\xFF\xFE\x00\x00\xE9\x00\x00\x00", "é"},
		{"\x00\x00\xFE\xFF\x00\x00\x00\xE9", "é"},
		{UTF8BOM + "é", "unknown"},
		{"a\x00b\x00", "unknown"},
		{"\xFF", "unknown"},
		{"", "unknown"},
	} {
		if got := decode(t, FromBOM([]byte(c.text)), c.text); got != c.want {
			t.Errorf("%q: got %q, want %q", c.text, got, c.want)
		}
	}
}

func TestByName(t *testing.T) {
	for _, c := range []struct{ name, text, want string }{
		{"ISO-8859-1", "\x80", "€"},
		{"cp850", "\x82", "é"},
		{"iso-2022-kr", "a", "unknown"},
		{"klingon", "a", "unknown"},
	} {
		if got := decode(t, ByName(c.name), c.text); got != c.want {
			t.Errorf("%s: got %q, want %q", c.name, got, c.want)
		}
	}
}
