// Package testenv gives tests what they need of the machine: root, other programs, network namespaces, a DNS
// server and third-party documents. It is also the one place that decides whether a test may skip.
//
// A test that lacks something skips. If EMSVC_STRICT is set, as hack/test sets it, the test fails instead.
package testenv

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"
)

// Require ends the test unless the machine has something that the test needs. The test skips, or fails under
// EMSVC_STRICT. The reason says what is missing, as in "needs root".
func Require(t testing.TB, present bool, reason string) {
	t.Helper()
	if present {
		return
	}
	if os.Getenv("EMSVC_STRICT") != "" {
		t.Fatal(reason)
	}
	t.Skip(reason)
}

// Root requires the privileges to make network namespaces and load BPF programs.
func Root(t testing.TB) {
	t.Helper()
	Require(t, os.Geteuid() == 0, "needs root")
}

// Program requires a program on PATH and returns its path.
func Program(t testing.TB, name string) string {
	t.Helper()
	path, err := exec.LookPath(name)
	Require(t, err == nil, "needs "+name+", which hack/test installs")
	return path
}

// Corpus returns the path of a third-party schema or sample document, in the folder that EMSVC_CORPUS names.
// The name may be a pattern for [filepath.Glob]. It must match a file, so that no test loops over an empty list.
//
// Without EMSVC_CORPUS the test skips even under EMSVC_STRICT, because the project may not distribute those files.
// In CI, .ci/run insists on the folder.
func Corpus(t testing.TB, name string) string {
	t.Helper()
	dir := os.Getenv("EMSVC_CORPUS")
	if dir == "" {
		t.Skip("needs third-party schemas: set EMSVC_CORPUS to their folder")
	}
	path := filepath.Join(dir, name)
	matches, err := filepath.Glob(path)
	Check(t, err)
	if len(matches) == 0 {
		t.Fatalf("the corpus lacks %s", path)
	}
	return path
}

// Check fails the test at once if err is not nil.
func Check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
