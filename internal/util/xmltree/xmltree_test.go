package xmltree

import (
	"encoding/xml"
	"strings"
	"testing"

	"github.com/emsvc/emsvc/internal/test/testenv"
)

func TestDocument(t *testing.T) {
	base := New("p:a", Text("b", "1 < 2"), Text("nothing", "").With("x", "y"), New("c", Element{})).With("k", "v").With("empty", "")
	first := base.With("n", "1")
	base.With("n", "2")
	const want = `<?xml version="1.0" encoding="UTF-8"?>
<p:a k="v" n="1">
 <b>1 &lt; 2</b>
 <c></c>
</p:a>
`
	if got := string(first.Document()); got != strings.ReplaceAll(want, "\n", "\r\n") {
		t.Errorf("got %q", got)
	}
}

func FuzzTextStaysText(f *testing.F) {
	for _, seed := range []string{`"/><b x='`, "</a><!-- ]]> &amp;", "a\r\n\tb", "\x00\xff\uFFFF", "東京 🚑"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		var got struct {
			Attribute string     `xml:"k,attr"`
			Text      string     `xml:",chardata"`
			Children  []xml.Name `xml:",any"`
		}
		text = "." + text
		testenv.Check(t, xml.Unmarshal(Text("a", text).With("k", text).Document(), &got))
		want := strings.Map(func(r rune) rune {
			if r < ' ' && !strings.ContainsRune("\t\r\n", r) || r == 0xFFFE || r == 0xFFFF {
				return '\uFFFD' // XML 1.0 §2.2 has no way to write these
			}
			return r
		}, text)
		if got.Text != want || got.Attribute != want || got.Children != nil {
			t.Errorf("got %q, want %q", got, want)
		}
	})
}
