package scaffold

import (
	"testing"
	"unicode/utf8"

	"github.com/emsvc/emsvc/internal/daemon/config"
)

func FuzzTextStaysText(f *testing.F) {
	for _, text := range []string{"eth0", "eth0.7", `O'Hare "B" \n`, "x\"\nhook = \"xdp", "]\n[a", "\x1b[2J\x7f\x00", "Straße\u2028\U000E0001", "\xff"} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if text == "" || len(text) > 1000 {
			return
		}
		var d Draft
		d.List("list", []string{text, text})
		d.Table("port", text)
		d.Text("room", text)
		var got struct {
			List []string                     `toml:"list"`
			Port map[string]map[string]string `toml:"port"`
		}
		err := d.Check(func(path string) error { _, err := config.Load(path, &got); return err })
		if !utf8.ValidString(text) {
			if err == nil {
				t.Errorf("%q is taken", text)
			}
		} else if err != nil || len(got.List) != 2 || got.List[1] != text || got.Port[text]["room"] != text {
			t.Errorf("%q comes back as %q: %v", text, got, err)
		}
	})
}
