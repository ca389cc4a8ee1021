package e2e

import (
	"context"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/emsvc/emsvc/internal/test/testenv"
)

func TestTheDeploymentGuideMakesItsCall(t *testing.T) {
	t.Parallel()
	testenv.Root(t)
	testenv.Program(t, "sipp")
	page, err := os.ReadFile("../../../docs/deploy.md")
	testenv.Check(t, err)
	firstPart, _, _ := strings.Cut(string(page), "## A real site")
	// The script's namespaces and mounts stay private to this shell, and its daemons end with the shell.
	script := "mount -t proc proc /proc; mount -t tmpfs tmpfs /run\n"
	for _, block := range regexp.MustCompile("(?s)```sh\n(.*?)```").FindAllStringSubmatch(firstPart, -1) {
		script += block[1]
	}
	ctx, cancel := context.WithTimeout(t.Context(), 2*testenv.Timeout)
	defer cancel()
	shell := exec.CommandContext(ctx, "bash", "-exc", script)
	shell.Dir = t.TempDir()
	shell.Env = append(os.Environ(), "PATH="+binaries+":"+os.Getenv("PATH"))
	shell.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNET | syscall.CLONE_NEWPID, Unshareflags: syscall.CLONE_NEWNS}
	expectRun(t, shell, 0, "answers OPTIONS with 200", "floor 3, room 301", "\nINVITE urn:service:test.sos", "<ca:ROOM>301", "detached from 2 ports")
}
