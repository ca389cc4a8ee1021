package testenv

import (
	"testing"
	"time"

	"github.com/emsvc/emsvc/internal/sys/netns"
)

// Timeout bounds every wait in a test. It is generous, because emulated and
// busy machines are slow, and a passing test never waits it out.
const Timeout = 30 * time.Second

// Namespace makes a network namespace that lasts as long as the test.
func Namespace(t testing.TB) *netns.Namespace {
	t.Helper()
	Root(t)
	namespace, err := netns.NewNamespace()
	Check(t, err)
	t.Cleanup(namespace.Close)
	return namespace
}

// PinDir makes a directory on a BPF file system that lasts as long as the test.
func PinDir(t testing.TB) string {
	t.Helper()
	Root(t)
	mount, err := netns.NewMount("bpf")
	Check(t, err)
	t.Cleanup(func() { Check(t, mount.Close()) })
	return mount.Path() + "/pins"
}

// Eventually polls until a condition holds, and fails the test if that takes too long.
func Eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	poll := time.NewTicker(5 * time.Millisecond)
	defer poll.Stop()
	for deadline := time.Now().Add(Timeout); !holds(); <-poll.C {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}
