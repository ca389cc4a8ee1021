package shell

import (
	"os/exec"
	"testing"
)

func TestTheShellReadsEachWordBack(t *testing.T) {
	for _, word := range []string{"eth0", "", "a b", "it's", "$HOME;`id`", "wlan*", "~", "a\nb"} {
		got, err := exec.Command("sh", "-c", "printf %s "+Quote(word)).Output()
		if err != nil || string(got) != word {
			t.Errorf("%q comes back as %q: %v", word, got, err)
		}
	}
}
