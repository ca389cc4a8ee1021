package speech

import (
	"io"
	"strings"
	"testing"
	"time"

	"github.com/emsvc/emsvc/internal/test/testenv"
)

// A part fails unless speech arrives both ways, and calls end when they should.
func TestEveryPartCarriesCalls(t *testing.T) {
	testenv.Root(t)
	testenv.Program(t, "rtpengine")
	const brief = 60 * time.Millisecond
	for row, part := range map[string]func(io.Writer) error{
		"PONA / rtpengine, one thread": func(out io.Writer) error { return comparePackets(out, 1, 2, brief) },
		"kB more a call":               func(out io.Writer) error { return holdCalls(out, brief, 2, 4) },
		"in the third quarter":         func(out io.Writer) error { return soak(out, 10*brief, brief/6) },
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
