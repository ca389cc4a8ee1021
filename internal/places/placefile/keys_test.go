package placefile

import (
	"strings"
	"testing"
)

func TestPortListsAndRanges(t *testing.T) {
	for cell, want := range map[string]string{
		"Gi1/0/1-3, Gi1/0/9": "Gi1/0/1|Gi1/0/2|Gi1/0/3|Gi1/0/9", "ge-0/0/1": "ge-0/0/1", "lan-2": "lan-2", "Slot 1/2, left": "Slot 1/2, left", "": "",
	} {
		if got := strings.Join(portsIn(cell), "|"); got != want {
			t.Errorf("%q is %q", cell, got)
		}
	}
}
