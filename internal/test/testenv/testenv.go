// Package testenv tells a test whether the machine has what it needs. A test
// that lacks something skips, except under EMSVC_STRICT, where it fails.
package testenv

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"
)

// Root requires the privileges to make namespaces and load BPF.
func Root(t testing.TB) {
	t.Helper()
	if os.Geteuid() != 0 {
		lacks(t, "needs root")
	}
}

// Program requires a program on PATH and returns its path.
func Program(t testing.TB, name string) string {
	t.Helper()
	path, err := exec.LookPath(name)
	if err != nil {
		lacks(t, "needs "+name+", which hack/test installs")
	}
	return path
}

// Corpus returns the path of a file among the schemas and documents that
// others wrote. They are not ours to ship, so their absence never fails a test.
func Corpus(t testing.TB, name string) string {
	t.Helper()
	dir := os.Getenv("EMSVC_CORPUS")
	if dir == "" {
		t.Skip("needs third-party schemas: set EMSVC_CORPUS to their folder")
	}
	return filepath.Join(dir, name)
}

func lacks(t testing.TB, what string) {
	t.Helper()
	if os.Getenv("EMSVC_STRICT") != "" {
		t.Fatal(what)
	}
	t.Skip(what)
}

// Check ends the test on an error.
func Check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
