package xmltree

import (
	"errors"
	"strings"
	"testing"
)

type note struct {
	Text string `xml:"urn:x text"`
}

func TestDecode(t *testing.T) {
	for name, text := range map[string]string{
		"any prefix": "\uFEFF<a:n xmlns:a='urn:x'><a:text>é</a:text></a:n>",
		"Latin-1":    "<?xml version='1.0' encoding='ISO-8859-1'?><n xmlns='urn:x'><text>\xe9</text></n>",
		"UTF-16":     "\xfe\xff\x00" + strings.Join(strings.Split("<?xml version='1.0' encoding='UTF-16'?><n xmlns='urn:x'><text>\xe9</text></n>", ""), "\x00"),
	} {
		var got note
		if err := Decode(strings.NewReader(text), 1000, &got); err != nil || got.Text != "é" {
			t.Errorf("%s: got %q, %v", name, got.Text, err)
		}
	}
	for _, text := range []string{strings.Repeat("<a>", MaxDepth+1), "<a>" + strings.Repeat(" ", 1000)} {
		if err := Decode(strings.NewReader(text), 1000, new(note)); !errors.Is(err, ErrTooBig) {
			t.Errorf("%.20q: got %v", text, err)
		}
	}
	if Decode(strings.NewReader(`<!DOCTYPE n [<!ENTITY e SYSTEM "file:///etc/passwd">]><n>&e;</n>`), 1000, new(note)) == nil {
		t.Error("an entity was taken")
	}
}

func FuzzDecode(f *testing.F) {
	f.Add("<n xmlns='urn:x'><text>a</text></n>")
	f.Add("\xff\xfe<\x00")
	f.Fuzz(func(t *testing.T, text string) {
		if err := Decode(strings.NewReader(text), 100, new(note)); err == nil && len(text) > 100 {
			t.Error("the limit was passed")
		}
	})
}
