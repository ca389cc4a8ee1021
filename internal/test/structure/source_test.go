// Package structure holds the tests that keep the code's layout as CONTRIBUTING.md describes it.
package structure

import (
	"go/ast"
	"go/parser"
	"go/token"
	"io/fs"
	"os"
	"path"
	"slices"
	"strings"
	"testing"

	"github.com/emsvc/emsvc/internal/test/testenv"
)

const root = "../../.."

// sourceFile is one Go file of the repository. Its name is relative to the root.
type sourceFile struct {
	*ast.File
	name      string
	positions *token.FileSet
}

func (f sourceFile) dir() string { return path.Dir(f.name) }

func (f sourceFile) isTest() bool { return strings.HasSuffix(f.name, "_test.go") }

func (f sourceFile) at(n ast.Node) token.Position { return f.positions.Position(n.Pos()) }

// within reports whether a folder is one of some others, or lies under one of them.
func within(dir string, parents ...string) bool {
	return slices.ContainsFunc(parents, func(parent string) bool { return dir == parent || strings.HasPrefix(dir, parent+"/") })
}

// sources parses every file that is not generated.
func sources(t *testing.T) (files []sourceFile) {
	t.Helper()
	repository, positions := os.DirFS(root), token.NewFileSet()
	testenv.Check(t, fs.WalkDir(repository, ".", func(name string, _ fs.DirEntry, err error) error {
		if err != nil || !strings.HasSuffix(name, ".go") || strings.Contains(name, "testdata/") {
			return err
		}
		text, err := fs.ReadFile(repository, name)
		if err != nil {
			return err
		}
		parsed, err := parser.ParseFile(positions, name, text, parser.ParseComments)
		if err == nil && !ast.IsGenerated(parsed) {
			files = append(files, sourceFile{parsed, name, positions})
		}
		return err
	}))
	if len(files) == 0 {
		t.Fatal("there is no source to check")
	}
	return files
}

func TestInternalHasFewFolders(t *testing.T) {
	const most = 20
	folders, err := os.ReadDir(root + "/internal")
	testenv.Check(t, err)
	if len(folders) > most {
		t.Errorf("internal has %d entries: put a new package in the folder of its subject", len(folders))
	}
}

func TestNoTypeHasTooManyMethods(t *testing.T) {
	const most, exception = 50, "internal/plane/topology.Router"
	methods := map[string]int{}
	for _, f := range sources(t) {
		for _, declaration := range f.Decls {
			if method, ok := declaration.(*ast.FuncDecl); ok && method.Recv != nil {
				methods[f.dir()+"."+receiverName(method.Recv.List[0].Type)]++
			}
		}
	}
	for name, count := range methods {
		if count > most && name != exception {
			t.Errorf("%s has %d methods: split it by responsibility", name, count)
		}
	}
}

func receiverName(receiver ast.Expr) (name string) {
	ast.Inspect(receiver, func(n ast.Node) bool {
		if identifier, ok := n.(*ast.Ident); ok && name == "" {
			name = identifier.Name
		}
		return true
	})
	return name
}

// A statement in the header of an if or a switch is easily overlooked. It may only declare variables for that statement.
func TestHeadersOnlyDeclare(t *testing.T) {
	for _, f := range sources(t) {
		ast.Inspect(f.File, func(n ast.Node) bool {
			var header ast.Stmt
			switch statement := n.(type) {
			case *ast.IfStmt:
				header = statement.Init
			case *ast.SwitchStmt:
				header = statement.Init
			case *ast.ForStmt:
				if _, isCall := statement.Init.(*ast.ExprStmt); isCall {
					header = statement.Init
				}
			}
			if assignment, ok := header.(*ast.AssignStmt); header != nil && (!ok || assignment.Tok != token.DEFINE) {
				t.Errorf("%s: give this statement a line of its own", f.at(header))
			}
			return true
		})
	}
}

func TestEveryPackageSaysWhatItIsFor(t *testing.T) {
	described := map[string]bool{}
	for _, f := range sources(t) {
		described[f.dir()] = described[f.dir()] || f.Doc != nil
	}
	for dir, is := range described {
		if !is {
			t.Errorf("%s has no package comment", dir)
		}
	}
}

// A panic in a goroutine that a go statement or a sync.WaitGroup started would end the daemon.
func TestOptionalFeaturesStartGoroutinesOnlyAsPartOfATask(t *testing.T) {
	optional := append([]string{
		"internal/pona/cluster", "internal/pona/ha", "internal/pona/locator", "internal/pona/relays",
		"internal/node", "internal/ecrit", "internal/wifi/hostapd", "internal/wifi/airtime", "internal/sys/lldp", "internal/sys/gpsd", "internal/daemon/control",
	}, features...)
	for _, f := range sources(t) {
		if f.isTest() || !within(f.dir(), optional...) {
			continue
		}
		ast.Inspect(f.File, func(n ast.Node) bool {
			_, isGo := n.(*ast.GoStmt)
			if selector, ok := n.(*ast.SelectorExpr); isGo || ok && selector.Sel.Name == "WaitGroup" {
				t.Errorf("%s: use task.Go or a task.Group", f.at(n))
			}
			return true
		})
	}
}
