package datapath

import (
	"io"
	"strings"
	"testing"

	"github.com/emsvc/emsvc/internal/test/testenv"
)

// A round fails unless its whole load arrives intact, so a row in the report shows that the contender works.
func TestEveryContenderDelivers(t *testing.T) {
	testenv.Root(t)
	for row, part := range map[string]func(io.Writer, int) error{
		"tc, 15 hops / tc, no hops": Forward, "XDP pop, two / XDP pop, one": Cores, "BPF instructions": Frame, "with the relay / bridge": TCP,
	} {
		var out strings.Builder
		testenv.Check(t, part(&out, 1))
		if !strings.Contains(out.String(), row) {
			t.Errorf("no %q in:\n%s", row, &out)
		}
	}
}
