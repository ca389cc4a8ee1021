package e2e

import (
	"bufio"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/internal/test/testenv"
)

func expectRun(t testing.TB, cmd *exec.Cmd, status int, wanted ...string) {
	t.Helper()
	output, _ := cmd.CombinedOutput()
	if got := cmd.ProcessState.ExitCode(); got != status {
		t.Errorf("%s exited with %d, not %d:\n%s", cmd, got, status, output)
	}
	for _, want := range wanted {
		if !strings.Contains(string(output), want) {
			t.Errorf("%s does not say %q:\n%s", cmd, want, output)
		}
	}
}

func TestHelpAndVersion(t *testing.T) {
	for _, program := range []string{"pona", "relay", "sos", "emsvc-lab"} {
		expectRun(t, installed(program, "--help"), 0, "Examples:")
		expectRun(t, installed(program, "--version"), 0, program+" ")
		expectRun(t, installed(program, "--no-such-flag"), 2, "--help")
	}
}

func TestAFirstMistakeSaysWhatToDo(t *testing.T) {
	t.Parallel()
	absent := filepath.Join(t.TempDir(), "absent.toml")
	expectRun(t, installed("pona", "help", "calls", "show"), 0, "Usage: pona calls show", "/etc/emsvc/pona.toml")
	expectRun(t, installed("pona", "init"), 2, "Try `pona init --help`")
	expectRun(t, installed("emsvc-lab", "--no-such-flag"), 2, "Try `emsvc-lab --help`")
	expectRun(t, installed("pona", "doctor", "--config", absent), 2, "write it with `pona init`")
	expectRun(t, installed("relay", "run", "--config", absent), 2, "write it with `relay init`")
	expectRun(t, installed("relay", "run", "--check", "relay.toml"), 2, "put --config before it")
	expectRun(t, installed("pona", "init", "--config", "-", "--ports", "eth1", "--psap", "sip:psap@192.0.2.2", "--country", "US",
		"--address", "1619 Pine Street Boulder CO 80302"), 2, "no town was found")
}

func TestConfigurationErrorsStartNothing(t *testing.T) {
	for _, c := range []struct{ program, config, want string }{
		{"relay", "ports = [\"eth0\"]\nhok = \"tc\"", `site.toml:3: hok: unknown key; did you mean "hook"?`},
		{"relay", "ports = [\"eth0\"]\n[location]\nlatitude = 140.0\nlongitude = 1.0", "site.toml:4: location.latitude"},
		{"relay", "ports = [\"eth0\"]\nkey_file = \"absent.key\"", "site.toml:3: key_file"},
		{"pona", "ports = [\"eth0\"]\n[routing]\ndefault = [\"psap.example\"]", "site.toml:4: routing.default"},
		{"pona", "ports = [\"eth0\"]", "routing.default"},
	} {
		dir := t.TempDir()
		file := filepath.Join(dir, "site.toml")
		testenv.Check(t, os.WriteFile(file, []byte("state_dir = \"state\"\n"+c.config), 0o600))
		expectRun(t, installed(c.program, "run", "--config", file), 2, c.want)
		if made, _ := os.ReadDir(dir); len(made) != 1 {
			t.Errorf("%s made %v", c.program, made)
		}
	}
}

func TestWithoutRootTheMessageSaysSo(t *testing.T) {
	testenv.Root(t)
	for _, command := range []string{"emsvc-lab", "relay run eth0", "sos call 112"} {
		words := strings.Fields(command)
		cmd := installed(words[0], words[1:]...)
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 65534, Gid: 65534}, Cloneflags: syscall.CLONE_NEWNET}
		expectRun(t, cmd, 1, "as root")
	}
}

func TestLabScenariosHold(t *testing.T) {
	testenv.Root(t)
	expectRun(t, installed("emsvc-lab"), 0, "[pona, switch, ap]", "INVITE urn:service:sos", "floor 3, room 301", "the terminal rings")
	for _, scenario := range lab.Scenarios() {
		t.Run(scenario.Name, func(t *testing.T) {
			if strings.Contains(scenario.Summary, "needs FreeRADIUS") {
				testenv.Program(t, "freeradius")
				testenv.Program(t, "eapol_test")
			}
			expectRun(t, installed("emsvc-lab", "list"), 0, scenario.Summary)
			if !slices.Contains(timedScenarios, scenario.Name) {
				expectRun(t, installed("emsvc-lab", "run", scenario.Name), 0, "passed.")
				return
			}
			testenv.Check(t, lab.Run(t.Context(), installed, func(s *lab.Site) {
				transcript := lab.NewTranscript(t.Output(), false)
				transcript.OnSlow = t.Logf
				scenario.Play(s, transcript)
			}))
		})
	}
}

// timedScenarios are those in which emsvc-lab also limits the silence or the delay in a call. A machine that stalls
// exceeds such a limit, so the test only logs it, and the benchmark enforces it.
var timedScenarios = []string{"callback", "failover", "handover", "cluster", "congestion"}

// BenchmarkLabLimits fails if a scenario exceeds one of its real-time limits. It needs a quiet machine.
func BenchmarkLabLimits(b *testing.B) {
	testenv.Root(b)
	testenv.Program(b, "nats-server")
	for _, name := range timedScenarios {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				expectRun(b, installed("emsvc-lab", "run", name), 0, "passed.")
			}
		})
	}
}

func TestLabLeavesNothingBehind(t *testing.T) {
	for _, signal := range []syscall.Signal{syscall.SIGINT, syscall.SIGKILL} {
		namespace := testenv.Namespace(t)
		scratch := t.TempDir()
		up := installed("emsvc-lab", "up")
		up.Env = []string{"TMPDIR=" + scratch, "HOME=" + scratch}
		transcript, err := up.StdoutPipe()
		testenv.Check(t, err)
		testenv.Check(t, namespace.Start(up))
		_, err = bufio.NewReader(transcript).ReadString('\n')
		testenv.Check(t, err)
		testenv.Check(t, namespace.Do(func() error {
			expectRun(t, installed("emsvc-lab", "exec", "terminal", "sos", "call", "112", "--duration", "100ms", "--callback-wait", "0s"), 0, "answered")
			expectRun(t, installed("emsvc-lab", "exec", "ap", "relay", "status", "--config", "relay.toml"), 0, "uplink: eth0")
			return nil
		}))
		daemons := children(t, up.Process.Pid)
		if len(daemons) != 10 {
			t.Fatalf("the lab runs %v", daemons)
		}
		testenv.Check(t, up.Process.Signal(signal))
		_ = up.Wait() // A killed lab has no exit status to check.
		for _, pid := range daemons {
			testenv.Eventually(t, "the daemons are gone", func() bool {
				_, err := os.Readlink("/proc/" + pid + "/ns/net")
				return err != nil
			})
		}
		testenv.Check(t, namespace.Do(func() error {
			interfaces, err := net.Interfaces()
			if files, _ := os.ReadDir(scratch); len(interfaces) != 1 || len(files) != 0 {
				t.Errorf("after %v there are %v and %v", signal, interfaces, files)
			}
			return err
		}))
	}
}

func children(t *testing.T, pid int) (pids []string) {
	t.Helper()
	statuses, err := filepath.Glob("/proc/[0-9]*/status")
	testenv.Check(t, err)
	for _, path := range statuses {
		if status, _ := os.ReadFile(path); strings.Contains(string(status), fmt.Sprintf("\nPPid:\t%d\n", pid)) {
			pids = append(pids, filepath.Base(filepath.Dir(path)))
		}
	}
	return pids
}
