package netns

import (
	"fmt"
	"os"
	"strings"

	"golang.org/x/sys/unix"
)

// Mount is a file system that has no mount point. Other processes reach it through this process's file descriptor.
type Mount struct{ root *os.File }

// NewMount makes a file system of a kind that needs no device, such as "tmpfs" or "bpf", with options such as "size=2m".
func NewMount(kind string, options ...string) (*Mount, error) {
	fail := func(err error) (*Mount, error) { return nil, fmt.Errorf("making a %s file system: %w", kind, err) }
	context, err := unix.Fsopen(kind, unix.FSOPEN_CLOEXEC)
	if err != nil {
		return fail(err)
	}
	defer unix.Close(context)
	for _, option := range options {
		key, value, _ := strings.Cut(option, "=")
		if err := unix.FsconfigSetString(context, key, value); err != nil {
			return fail(err)
		}
	}
	if err := unix.FsconfigCreate(context); err != nil {
		return fail(err)
	}
	root, err := unix.Fsmount(context, unix.FSMOUNT_CLOEXEC, 0)
	if err != nil {
		return fail(err)
	}
	return &Mount{root: os.NewFile(uintptr(root), kind)}, nil
}

// Path is the file system's root directory.
func (m *Mount) Path() string { return fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), m.root.Fd()) }

// Close destroys the file system once nothing in it is open.
func (m *Mount) Close() error { return m.root.Close() }
