package e2e

import (
	"os/exec"
	"strings"
	"testing"

	"github.com/emsvc/emsvc/internal/test/testenv"
)

func TestImportsPointOneWay(t *testing.T) {
	t.Parallel()
	const module = "github.com/emsvc/emsvc/"
	daemons := []string{module + "internal/cli/", module + "internal/cli", module + "internal/node", module + "internal/pona", module + "internal/pona/console"}
	testsOnly := []string{module + "internal/lab", module + "internal/lab/psap", module + "internal/test/testenv"}
	for from, forbidden := range map[string][]string{
		"chain":                           {module + "internal/", module + "location"},
		"location":                        {module + "chain", "net/http"},
		"bpf callback locdb sip terminal": append(daemons, testsOnly...),
		"cmd/pona cmd/sos":                testsOnly,
		"cmd/relay":                       append(testsOnly, module+"sip", "github.com/emiago/sipgo", "go.etcd.io/bbolt", "net/http"),
	} {
		list := exec.Command("go", "list", "-deps")
		for name := range strings.FieldsSeq(from) {
			list.Args = append(list.Args, module+name)
		}
		imports, err := list.Output()
		testenv.Check(t, err)
		for _, prefix := range forbidden {
			if strings.Contains("\n"+string(imports), "\n"+prefix) {
				t.Errorf("%s imports %s", from, prefix)
			}
		}
	}
}
