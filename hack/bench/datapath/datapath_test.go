package datapath

import (
	"io"
	"strings"
	"testing"

	"github.com/emsvc/emsvc/internal/test/testenv"
)

// A round fails unless its whole load arrives as it should, so a row in the report is a delivery.
func TestEveryContenderDelivers(t *testing.T) {
	testenv.Root(t)
	for row, part := range map[string]func(io.Writer, int) error{
		"tc, 15 hops / tc, no hops": Forward, "XDP pop, two / XDP pop, one": Cores, "BPF instructions": Frame, "with the relay / bridge": TCP,
	} {
		var out strings.Builder
		if testenv.Check(t, part(&out, 1)); !strings.Contains(out.String(), row) {
			t.Errorf("no %q in:\n%s", row, &out)
		}
	}
}
