// Package vmtests makes calls over what only the QEMU guest's kernels have: VLANs, qdiscs, NICs and radios.
// hack/vm-tests/run boots the guest. Anywhere else these tests skip.
package vmtests

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/internal/lab/psap"
	"github.com/emsvc/emsvc/internal/node"
	"github.com/emsvc/emsvc/internal/test/testenv"
	"github.com/emsvc/emsvc/terminal"
)

// voicePriority is the priority of EmSvc frames, as a Wi-Fi traffic identifier (TID) and in a VLAN tag.
const voicePriority = 6

// play runs a test on an empty site.
func play(t *testing.T, scenario func(*lab.Site)) {
	t.Helper()
	if os.Getenv("EMSVC_VM") == "" {
		t.Skip("loads modules and takes the machine's NICs: hack/vm-tests/run runs it in a guest")
	}
	testenv.Check(t, lab.Run(t.Context(), exec.Command, scenario))
}

func must[T any](value T, err error) T {
	lab.Must(err)
	return value
}

// run runs a command on a host, and returns its output.
func run(h *lab.Host, format string, details ...any) string {
	words := strings.Fields(fmt.Sprintf(format, details...))
	return h.StartCommand(exec.Command(words[0], words[1:]...)).Succeed()
}

// runOutside runs a command in the guest's first namespace, where devices start out.
func runOutside(program string, args ...string) {
	output, err := exec.Command(program, args...).CombinedOutput()
	lab.Expect(err == nil, "%s %s: %v: %s", program, args, err, output)
}

// top is the upper end of a site: a PONA on its ports eth*, and a PSAP.
type top struct {
	*lab.Daemon
	site *lab.Site
	psap *psap.PSAP
}

func newTop(s *lab.Site, tables ...string) top {
	host := s.Host("pona")
	centre := s.Outside(host).PSAP(lab.PSAPAddress)
	return top{host.PONA(`ports = ["eth*"]` + lab.Address + lab.Routing + strings.Join(tables, "")), s, centre}
}

// room returns the table of a relay's configuration that puts a port in a room.
func room(port, number string) string {
	return fmt.Sprintf("\n[port.%q.location]\nfloor = %q\nroom = %q\n", port, number[:1], number)
}

// roundTrip makes a call and a callback, checks the audio both ways, and returns the call.
func (p top) roundTrip(from *lab.Host, args ...string) *psap.Call {
	phone := from.SOS(append([]string{"call", "112", "--auto-answer"}, args...)...)
	call := p.site.Answer(p.psap)
	phone.Await(terminal.Answered)
	p.talk(phone, call)
	p.callBack(phone, call)

	phone.Stop()
	lab.ExpectVoice("the caller", phone.Heard(), lab.PSAPPitch)
	return call
}

func (p top) callBack(phone *lab.Phone, call *psap.Call) {
	callback := must(p.psap.CallBack(call.Contact(), lab.PSAPPitch))
	phone.Await(terminal.Callback)
	status := lab.Receive(p.site, "the callback's outcome", callback.Outcome())
	lab.Expect(status == 200, "the callback got %d", status)
	p.talk(phone, callback)
}

func (p top) talk(phone *lab.Phone, call *psap.Call) {
	p.site.AwaitAudio(call, 25)
	lab.ExpectVoice("the PSAP", call.Heard(), lab.CallerPitch)
	lab.Must(call.Hangup())
	reason := phone.Await(terminal.Ended).Reason
	lab.Expect(reason == terminal.RemoteHungUp, "the call ended as %q", reason)
}

// expectPath checks that every hop is verified, and its port and medium, nearest the caller first.
func expectPath(call *psap.Call, want string) {
	var hops []string
	for _, hop := range must(call.Device()).Chain {
		lab.Expect(hop.Verified, "the hop %+v is not verified", hop)
		hops = append(hops, hop.Port+" "+hop.Medium)
	}
	got := strings.Join(hops, ", ")
	lab.Expect(got == want, "the call came by %q, not %q", got, want)
}

// awaitVerified waits until the PONA knows a relay's ports. Ready is not enough: on a slow machine, a relay reports
// ready before it has registered.
func awaitVerified(relay *lab.Daemon) node.Status {
	return relay.Await("is verified", func(s node.Status) bool { return s.Ready && s.Registered && s.Verified })
}
