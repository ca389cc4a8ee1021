package testenv

import (
	"io/fs"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
)

// mayCallSkip lists the only files that may skip a test without asking this package.
var mayCallSkip = []string{
	"internal/test/testenv/testenv.go",
	"internal/plane/topology/churn_test.go", // It skips only under -short.
	"hack/install-test/install_test.go",     // hack/install-test/run runs it in a container.
	"hack/vm-tests/site_test.go",            // hack/vm-tests/run runs it in a QEMU guest.
}

// A test that calls Skip itself ignores EMSVC_STRICT, so it could skip in CI without anybody noticing.
func TestNoTestSkipsOnItsOwn(t *testing.T) {
	callsSkip := regexp.MustCompile(`\b(t|b|f|tb)\.Skip(f|Now)?\(`)
	repository := os.DirFS("../../..")
	var found []string
	Check(t, fs.WalkDir(repository, ".", func(path string, _ fs.DirEntry, err error) error {
		if err != nil || !strings.HasSuffix(path, ".go") {
			return err
		}
		source, err := fs.ReadFile(repository, path)
		if callsSkip.Match(source) {
			found = append(found, path)
		}
		return err
	}))
	for _, path := range found {
		if !slices.Contains(mayCallSkip, path) {
			t.Errorf("%s skips a test: use testenv.Require, which fails under EMSVC_STRICT", path)
		}
	}
	for _, path := range mayCallSkip {
		if !slices.Contains(found, path) {
			t.Errorf("%s skips no test: remove it from mayCallSkip", path)
		}
	}
}
