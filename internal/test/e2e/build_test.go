package e2e

import (
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/internal/test/testenv"
	"github.com/emsvc/emsvc/internal/voip/audio"
)

// repositoryRoot is the top of the source tree, seen from this package's folder.
const repositoryRoot = "../../.."

// goBuild runs `go build` in a source tree, and returns the folder that holds the commands.
//
// Call it before t.Parallel. The go command then has the machine to itself, and cannot make another test lose frames.
func goBuild(t *testing.T, tree string, args ...string) string {
	t.Helper()
	output := t.TempDir()
	build := exec.Command(testenv.Program(t, "go"), append([]string{"build", "-buildvcs=false", "-ldflags=-w", "-o", output}, args...)...)
	build.Dir = tree
	build.Env = append(os.Environ(), "CGO_ENABLED=0")
	mustSucceed(t, build)
	return output
}

// buildRelease builds pona, relay and sos from the commit that hack/released names, and returns their folder.
func buildRelease(t *testing.T) string {
	t.Helper()
	line, err := os.ReadFile(filepath.Join(repositoryRoot, "hack/released"))
	testenv.Check(t, err)
	commit := strings.TrimSpace(string(line))

	git := testenv.Program(t, "git")
	err = exec.Command(git, "-C", repositoryRoot, "cat-file", "-e", commit+"^{commit}").Run()
	testenv.Require(t, err == nil, "needs the released commit "+commit+" in git's history: in a shallow clone, run `git fetch --unshallow`")

	tree := t.TempDir()
	archive := filepath.Join(t.TempDir(), "released.tar")
	mustSucceed(t, exec.Command(git, "-C", repositoryRoot, "archive", "--output", archive, commit))
	mustSucceed(t, exec.Command(testenv.Program(t, "tar"), "-xf", archive, "-C", tree))
	return goBuild(t, tree, "./cmd/pona", "./cmd/relay", "./cmd/sos")
}

func mustSucceed(t *testing.T, cmd *exec.Cmd) {
	t.Helper()
	output, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", cmd, err, output)
	}
}

// runSiteWith runs a scenario on an empty site, whose commands come from the folder that choose returns.
// Terminals speak for five minutes, because the lab's own recording can end before a long scenario does.
func runSiteWith(t *testing.T, choose func(program string, args []string) (folder string), scenario func(*lab.Site)) {
	t.Helper()
	voice := filepath.Join(t.TempDir(), "voice.wav")
	testenv.Check(t, audio.WriteWAV(voice, audio.Tone(lab.CallerPitch, 5*time.Minute)))
	launch := func(program string, args ...string) *exec.Cmd {
		if flag := slices.Index(args, "--play"); flag >= 0 {
			args[flag+1] = voice
		}
		return exec.Command(filepath.Join(choose(program, args), program), args...)
	}
	testenv.Check(t, lab.Run(t.Context(), launch, scenario))
}
