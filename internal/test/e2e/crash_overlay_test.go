package e2e

import (
	"encoding/json"
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"go/types"
	"os"
	"path"
	"path/filepath"
	"strings"
	"testing"

	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/internal/test/testenv"
)

// crashPoint is a function of the product that a test can make panic. The product has no hooks for that:
// [buildCrashablePONA] inserts the panic with `go build -overlay`, which leaves the source tree as it is.
type crashPoint struct {
	pkg      string // This is the package's folder in the repository.
	receiver string // This is the type of a method, and is empty for a function.
	function string
}

// trigger is the name of the file that sets the panic off. The daemon looks for it in its working directory.
func (p crashPoint) trigger() string {
	return "crash-" + path.Base(p.pkg) + "-" + p.receiver + p.function
}

// arm makes the next call of the function panic, once, in the daemon on a host.
func (p crashPoint) arm(h *lab.Host) { h.Write(p.trigger(), "") }

// buildCrashablePONA builds a pona that has the given crash points, at most one in a file, and returns its folder.
func buildCrashablePONA(t *testing.T, points ...crashPoint) string {
	t.Helper()
	dir := t.TempDir()
	overlay := struct{ Replace map[string]string }{map[string]string{}}
	for _, point := range points {
		original, source := point.insert(t)
		replacement := filepath.Join(dir, point.trigger()+".go")
		testenv.Check(t, os.WriteFile(replacement, []byte(source), 0o600))
		overlay.Replace[original] = replacement
	}
	text, err := json.Marshal(overlay)
	testenv.Check(t, err)
	overlayFile := filepath.Join(dir, "overlay.json")
	testenv.Check(t, os.WriteFile(overlayFile, text, 0o600))
	return goBuild(t, repositoryRoot, "-overlay", overlayFile, "./cmd/pona")
}

// insert returns the path of the file that declares the function, and that file's source with the panic in it.
// It adds no lines, so a stack trace still matches the real file.
func (p crashPoint) insert(t *testing.T) (file, source string) {
	t.Helper()
	dir, err := filepath.Abs(filepath.Join(repositoryRoot, p.pkg))
	testenv.Check(t, err)
	files, err := filepath.Glob(filepath.Join(dir, "*.go"))
	testenv.Check(t, err)
	for _, file := range files {
		if strings.HasSuffix(file, "_test.go") {
			continue
		}
		text, err := os.ReadFile(file)
		testenv.Check(t, err)
		positions := token.NewFileSet()
		parsed, err := parser.ParseFile(positions, file, text, parser.SkipObjectResolution)
		testenv.Check(t, err)
		body := p.bodyIn(parsed)
		if body == nil {
			continue
		}
		afterPackageName := positions.Position(parsed.Name.End()).Offset
		afterBrace := positions.Position(body.Lbrace).Offset + 1
		// Only one caller can remove the trigger, so the function panics once.
		crash := fmt.Sprintf(`if crashos.Remove(%[1]q) == nil { panic(%[1]q) };`, p.trigger())
		return file, string(text[:afterPackageName]) + `; import crashos "os"` + string(text[afterPackageName:afterBrace]) + crash + string(text[afterBrace:])
	}
	t.Fatalf("there is no function %+v: if it was renamed or moved, change its crashPoint", p)
	return "", ""
}

// bodyIn returns the function's body, or nil if the file does not declare the function.
func (p crashPoint) bodyIn(file *ast.File) *ast.BlockStmt {
	for _, declaration := range file.Decls {
		function, isFunction := declaration.(*ast.FuncDecl)
		if !isFunction || function.Name.Name != p.function {
			continue
		}
		receiver := ""
		if function.Recv != nil {
			receiver = strings.TrimPrefix(types.ExprString(function.Recv.List[0].Type), "*")
		}
		if receiver == p.receiver {
			return function.Body
		}
	}
	return nil
}
