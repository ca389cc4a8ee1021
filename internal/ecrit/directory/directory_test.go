package directory

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/emsvc/emsvc/internal/daemon/config"
	"github.com/emsvc/emsvc/internal/test/testenv"
	"github.com/emsvc/emsvc/internal/wifi/anqp"
)

func TestEveryCountryFits(t *testing.T) {
	for a := 'A'; a <= 'Z'; a++ {
		for b := 'A'; b <= 'Z'; b++ {
			if info, leftOut := (Config{}).Info(string([]rune{a, b}), nil); len(info.Numbers) == 0 || leftOut != nil {
				t.Errorf("%c%c has %v, and no room for %v", a, b, info.Numbers, leftOut)
			}
		}
	}
}

func TestRoutesAndPasswordsStayPrivate(t *testing.T) {
	long := Own{Label: "sos.long", URIs: []string{"sip:" + strings.Repeat("x", anqp.MaxText)}}
	info, leftOut := Config{}.Info("GB", []Own{{"sos.desk", []string{"22"}, []string{"trunk", "sip:a:secret@b", "sip:a@b:5060"}}, long})
	if got := fmt.Sprint(info.Services, leftOut); got != "[{sos [tel:112 tel:999]} {sos.desk [tel:22 sip:a@b:5060]}] [sos.long]" {
		t.Error(got)
	}
}

func TestMistakes(t *testing.T) {
	for line, want := range map[string]string{
		`numbers = ["9-1-1"]`: "digits", `password = "x"`: "realm", `realm = "a@b"`: "domain", `realm = "a\nb"`: "one line",
		`eap_method = "TLS"`: "one of", `services.fire = ["911"]`: "not a URI", `services."a b" = []`: "must be a service",
	} {
		var c struct {
			Advertise Config `toml:"advertise"`
		}
		path := filepath.Join(t.TempDir(), "pona.toml")
		testenv.Check(t, os.WriteFile(path, []byte("[advertise]\n"+line), 0o600))
		file, err := config.Load(path, &c)
		testenv.Check(t, err)
		if err := c.Advertise.Check(file); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v", line, err)
		}
	}
}
