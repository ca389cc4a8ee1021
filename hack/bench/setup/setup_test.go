package setup

import (
	"io"
	"strings"
	"testing"
	"time"

	"github.com/emsvc/emsvc/internal/test/testenv"
)

// A part fails unless its calls are answered and its relays register, so a row in its report shows that it worked.
func TestEveryPartReports(t *testing.T) {
	testenv.Root(t)
	testenv.Program(t, "kamailio")
	small := siteSize{ports: 2, rows: 4}
	for row, part := range map[string]func(io.Writer) error{
		"PONA / Kamailio":     func(out io.Writer) error { return compare(out, small, 1, 4, 4) },
		"set-up to answer":    func(out io.Writer) error { return burst(out, small, 10, 100) },
		"packets of speech":   func(out io.Writer) error { return overload(out, small, 2, 200*time.Millisecond, 100) },
		"callback to ringing": func(out io.Writer) error { return bindings(out, small, 10) },
		"pona audit":          func(out io.Writer) error { return relays(out, 20, 100*time.Millisecond) },
	} {
		t.Run(row, func(t *testing.T) {
			t.Parallel()
			var out strings.Builder
			testenv.Check(t, part(&out))
			if !strings.Contains(out.String(), row) {
				t.Errorf("no %q in:\n%s", row, &out)
			}
		})
	}
}
