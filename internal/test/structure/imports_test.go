package structure

import (
	"encoding/json"
	"flag"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/emsvc/emsvc/internal/test/testenv"
)

const (
	module     = "github.com/emsvc/emsvc/"
	controller = "internal/pona/call"
	relayList  = root + "/cmd/relay/dependencies.txt"
)

var update = flag.Bool("update", false, "write cmd/relay/dependencies.txt anew")

var (
	// features are the optional parts of a PONA. A call goes through without any of them.
	features = []string{
		"internal/aaa", "internal/alerting", "internal/pona/access", "internal/pona/calllog", "internal/pona/console", "internal/pona/lis", "internal/pona/notify",
	}
	daemons   = []string{"internal/cli", "internal/gateway", "internal/node", "internal/pona"}
	testsOnly = []string{"internal/lab", "internal/test"}
	sipStack  = []string{"sip", "github.com/emiago/sipgo"}
)

// goPackage is one of the module's packages, without its tests. The paths of the module's own packages are relative to its root.
type goPackage struct {
	ImportPath string
	// Imports are direct. Deps also has what those import.
	Imports, Deps []string
}

func packages(t *testing.T) (all []goPackage) {
	t.Helper()
	sources(t) // Reading the files makes go test run this test again whenever one of them has changed.
	list := exec.Command("go", "list", "-json=ImportPath,Imports,Deps", module+"...")
	list.Env = append(os.Environ(), "CGO_ENABLED=0", "GOOS=linux", "GOARCH=amd64")
	output, err := list.Output()
	testenv.Check(t, err)
	for decoder := json.NewDecoder(strings.NewReader(strings.ReplaceAll(string(output), module, ""))); decoder.More(); {
		var p goPackage
		testenv.Check(t, decoder.Decode(&p))
		all = append(all, p)
	}
	return all
}

// A rule forbids some packages to import some others. A name covers the folders under it too, unless it ends in "!".
type rule struct {
	why        string
	importers  []string
	except     []string
	forbidden  []string
	directOnly bool
}

var rules = []rule{
	{
		why:        "the call controller reaches everything optional through its Deps",
		importers:  []string{controller},
		forbidden:  append([]string{"internal/pona!", "internal/pona/cluster", "internal/pona/conf", "internal/pona/ha", "internal/node", "go.etcd.io/bbolt", "net/http"}, features...),
		directOnly: true,
	},
	{
		why:       "a feature learns of calls only as a callevent.Observer",
		importers: features,
		forbidden: []string{controller},
	},
	{
		why:       "only the daemon and the commands know every component, and each component declares its own Settings",
		importers: []string{"internal"},
		except:    append([]string{"internal/pona!", "internal/pona/offline", "internal/cli"}, testsOnly...),
		forbidden: []string{"internal/pona!", "internal/pona/conf", "internal/pona/offline"},
	},
	{
		why:       "a relay must fit on a router",
		importers: []string{"cmd/relay"},
		forbidden: slices.Concat(sipStack, testsOnly, []string{"go.etcd.io/bbolt", "net/http", "internal/pona"}),
	},
	{
		why:       "the gateway's core serves any front, and the notifier is given its way to send by SIP",
		importers: []string{"internal/gateway!", "internal/pona/notify"},
		forbidden: sipStack,
	},
	{
		why:       "the Layer 2 protocol has no sockets of its own",
		importers: []string{"internal/plane"},
		forbidden: append([]string{"internal/sys"}, daemons...),
	},
	{why: "chain is at the bottom", importers: []string{"chain"}, forbidden: []string{"location", "internal/plane", "internal/sys", "internal/util"}},
	{why: "location is at the bottom", importers: []string{"location"}, forbidden: []string{"chain", "net/http"}},
	{
		why:       "a library brings in no daemon",
		importers: []string{"bpf", "callback", "chain", "location", "locdb", "sip", "terminal"},
		forbidden: slices.Concat(daemons, testsOnly),
	},
	{why: "the daemons link no test code", importers: []string{"cmd/pona", "cmd/sos"}, forbidden: testsOnly},
}

func matches(path string, names []string) bool {
	return within(path, names...) || slices.Contains(names, path+"!")
}

func TestImportsFollowTheRules(t *testing.T) {
	all := packages(t)
	for _, r := range rules {
		for _, importer := range r.importers {
			if !slices.ContainsFunc(all, func(p goPackage) bool { return matches(p.ImportPath, []string{importer}) }) {
				t.Errorf("a rule names %s, which does not exist", importer)
			}
		}
		for _, p := range all {
			if !matches(p.ImportPath, r.importers) || matches(p.ImportPath, r.except) {
				continue
			}
			imported := p.Deps
			if r.directOnly {
				imported = p.Imports
			}
			for _, path := range imported {
				if matches(path, r.forbidden) {
					t.Errorf("%s imports %s, but %s", p.ImportPath, path, r.why)
				}
			}
		}
	}
}

// The list makes every new dependency of the relay show in a review. It leaves out the standard
// library's internal packages, which change with the version of Go.
func TestTheRelaysDependenciesAreListed(t *testing.T) {
	list := exec.Command("go", "list", "-deps", module+"cmd/relay")
	list.Env = append(os.Environ(), "CGO_ENABLED=0", "GOOS=linux", "GOARCH=amd64")
	output, err := list.Output()
	testenv.Check(t, err)
	sources(t) // See packages.
	linked := slices.DeleteFunc(strings.Fields(string(output)), func(path string) bool {
		return within(path, "internal", "vendor", "crypto/internal") || !strings.Contains(path, ".") && strings.Contains(path, "/internal")
	})
	slices.Sort(linked)
	want := "# The packages that relay links. After a deliberate change, run: go test ./internal/test/structure -update\n" + strings.Join(linked, "\n") + "\n"
	if *update {
		testenv.Check(t, os.WriteFile(relayList, []byte(want), 0o644))
	}
	listed, err := os.ReadFile(relayList)
	testenv.Check(t, err)
	if diff := cmp.Diff(string(listed), want); diff != "" {
		t.Errorf("cmd/relay/dependencies.txt is out of date:\n%s", diff)
	}
}
