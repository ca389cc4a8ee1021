// Package e2e tests the installed commands in network namespaces, against the real kernel and other people's programs.
//
// The machine may stall for hundreds of milliseconds. A test therefore waits for conditions, and asserts on order, counters and
// paths. It logs real-time figures, and leaves limits on them to the benchmarks and to tests on a simulated clock.
package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/internal/lab/psap"
	"github.com/emsvc/emsvc/internal/test/testenv"
	"github.com/emsvc/emsvc/terminal"
)

// binaries is the directory of the commands. On a machine without Go, EMSVC_BIN names it.
var binaries = os.Getenv("EMSVC_BIN")

func TestMain(m *testing.M) {
	if binaries == "" {
		var err error
		binaries, err = os.MkdirTemp("", "emsvc")
		if err != nil {
			panic(err)
		}
		defer os.RemoveAll(binaries)
		install := exec.Command("go", "install", "../../../cmd/...")
		install.Env = append(os.Environ(), "GOBIN="+binaries, "CGO_ENABLED=0")
		if output, err := install.CombinedOutput(); err != nil {
			panic(fmt.Sprintf("%v: %s", err, output))
		}
		if err := os.Chmod(binaries, 0o755); err != nil { // Some tests drop root.
			panic(err)
		}
	}
	m.Run()
}

func installed(program string, args ...string) *exec.Cmd {
	cmd := exec.Command(filepath.Join(binaries, program), args...)
	cmd.Dir = "/"
	return cmd
}

// play runs a test on an empty site.
func play(t *testing.T, scenario func(*lab.Site)) {
	t.Helper()
	testenv.Root(t)
	testenv.Check(t, lab.Run(t.Context(), installed, scenario))
}

// top is the upper end of a site: a PONA on its ports eth*, and a PSAP.
type top struct {
	*lab.Daemon
	psap *psap.PSAP
}

func newTop(s *lab.Site) top {
	host := s.Host("pona")
	centre := s.Outside(host).PSAP(lab.PSAPAddress)
	return top{host.PONA(`ports = ["eth*"]` + lab.Address + lab.Routing), centre}
}

// room is the configuration of a relay whose port "down" leads to one room.
func room(number, settings string) string {
	return fmt.Sprintf("ports = [\"up*\", \"down*\"]\n%s%s[port.down.location]\nfloor = %q\nroom = %q\n", settings, lab.Address, number[:1], number)
}

// plugTerminal adds a terminal on a host's port "down".
func plugTerminal(s *lab.Site, above *lab.Host) *lab.Host {
	h := s.Host("terminal-" + above.Name)
	s.Cable(h, "eth0", above, "down")
	return h
}

// connect makes a call that stays up, with audio arriving at the PSAP.
func connect(s *lab.Site, from *lab.Host, centre *psap.PSAP, args ...string) (*lab.Phone, *psap.Call) {
	phone := from.SOS(append([]string{"call", "112", "--auto-answer"}, args...)...)
	call := s.Answer(centre)
	phone.Await(terminal.Answered)
	s.AwaitAudio(call, 10)
	return phone, call
}

// hangUp ends a call from the PSAP's side.
func hangUp(phone *lab.Phone, call *psap.Call) {
	lab.Must(call.Hangup())
	reason := phone.Await(terminal.Ended).Reason
	lab.Expect(reason == terminal.RemoteHungUp, "the call ended as %q", reason)
}

func callBack(centre *psap.PSAP, contact string) *psap.Call {
	callback, err := centre.CallBack(contact, lab.PSAPPitch)
	lab.Must(err)
	return callback
}

func expectOutcome(s *lab.Site, callback *psap.Call, want int) {
	got := lab.Receive(s, "the callback's outcome", callback.Outcome())
	lab.Expect(got == want, "the callback got %d, not %d", got, want)
}

// roundTrip makes a call and a callback, checks the audio both ways, and returns the call.
func roundTrip(s *lab.Site, from *lab.Host, centre *psap.PSAP) *psap.Call {
	phone, call := connect(s, from, centre)
	hangUp(phone, call)
	s.ExpectCallback(phone, centre, call.Contact())
	phone.Stop()
	lab.ExpectVoice("the PSAP", call.Heard(), lab.CallerPitch)
	lab.ExpectVoice("the caller", phone.Heard(), lab.PSAPPitch)
	return call
}

// verified returns a letter for each hop of a call, nearest the caller first: V for verified, - for not.
func verified(call *psap.Call) (letters string) {
	device, err := call.Device()
	lab.Must(err)
	for _, hop := range device.Chain {
		if hop.Verified {
			letters += "V"
		} else {
			letters += "-"
		}
	}
	return letters
}

func expectChain(call *psap.Call, want string) {
	lab.Expect(verified(call) == want, "the chain is %q, not %q", verified(call), want)
}

func expectText(what, text string, wanted ...string) {
	for _, want := range wanted {
		lab.Expect(strings.Contains(text, want), "%s lacks %q:\n%s", what, want, text)
	}
}

// run runs a program that the test needs on a host, and returns its output.
func run(t *testing.T, h *lab.Host, line string) string {
	t.Helper()
	words := strings.Fields(line)
	return h.StartCommand(exec.Command(testenv.Program(t, words[0]), words[1:]...)).Succeed()
}
