package e2e

import (
	"embed"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/internal/test/testenv"
	"github.com/emsvc/emsvc/terminal"
)

//go:embed testdata
var testdata embed.FS

// provide puts a file from testdata on a host.
func provide(h *lab.Host, name string) string {
	content, err := testdata.ReadFile("testdata/" + name)
	lab.Must(err)
	return h.Write(name, string(content))
}

// sipp starts SIPp for one call, echoing the audio. It exits with 0 only if the call followed its scenario.
func sipp(t *testing.T, h *lab.Host, scenario string, args ...string) *lab.Process {
	t.Helper()
	return h.StartCommand(exec.Command(testenv.Program(t, "sipp"), append([]string{
		"-sf", provide(h, scenario), "-i", "192.0.2.2", "-mi", "192.0.2.2", "-p", "5060", "-m", "1", "-rtp_echo", "-nostdin",
		"-trace_logs", "-log_file", "sipp.log",
	}, args...)...))
}

func awaitListener(t *testing.T, s *lab.Site, h *lab.Host, port string) {
	t.Helper()
	s.Await("somebody listens on "+port, func() bool { return run(t, h, "ss -Hltun sport = "+port) != "" })
}

func read(h *lab.Host, name string) string {
	content, err := os.ReadFile(h.File(name))
	lab.Must(err)
	return strings.TrimSpace(string(content))
}

func TestSIPpAnswersAndCallsBack(t *testing.T) {
	for name, transport := range map[string]string{"callback over TCP": "t1", "callback over UDP": "u1"} {
		t.Run(name, func(t *testing.T) {
			play(t, func(s *lab.Site) {
				c := s.Campus()
				answering := sipp(t, c.Outside, "answer.xml", "-t", "t1")
				awaitListener(t, s, c.Outside, "5060")
				talk := func(phone *lab.Phone, peer *lab.Process) {
					phone.Await(terminal.Answered)
					c.Air.AwaitSpeech(25)
					phone.Stop()
					peer.Succeed()
					lab.ExpectVoice("the caller", phone.Heard(), lab.CallerPitch)
				}
				talk(c.Terminal.SOS("call", "911"), answering)

				listener := c.Terminal.SOS("listen", "--auto-answer")
				calling := sipp(t, c.Outside, "callback.xml", "-t", transport, "-s", read(c.Outside, "sipp.log"), lab.PONAAddress)
				listener.Await(terminal.Callback)
				talk(listener, calling)
			})
		})
	}
}

func TestOthersReadTheINVITE(t *testing.T) {
	play(t, func(s *lab.Site) {
		c := s.Campus()
		_, call := connect(s, c.Terminal, c.Outside.PSAP(lab.PSAPAddress),
			"--number", "+13035550100", "--latitude", "40.02", "--longitude", "-105.27", "--radius", "30", "--altitude", "1630")

		var dump strings.Builder
		for offset, b := range []byte(call.Invite()) {
			fmt.Fprintf(&dump, "%06x %02x\n", offset, b)
		}
		c.Outside.Write("invite.txt", dump.String())
		run(t, c.Outside, "text2pcap -T 5060,5060 invite.txt invite.pcap")
		dissected := run(t, c.Outside, "tshark -n -V -r invite.pcap")
		expectText("tshark's reading", dissected, "Method: INVITE", "Session Description Protocol", "eXtensible Markup Language", "Last boundary")
		lab.Expect(!strings.Contains(dissected, "Malformed") && run(t, c.Outside, "tshark -n -r invite.pcap -Y _ws.expert.severity>=warning") == "",
			"tshark objects:\n%s", dissected)

		parts, err := call.Parts()
		lab.Must(err)
		lab.Expect(len(parts) == 6, "the INVITE has %d parts", len(parts))
		for _, part := range parts[1:] {
			expectText("the headers", strings.SplitN(call.Invite(), "\r\n\r\n", 2)[0], "<cid:"+part.ID+">")
			run(t, c.Outside, "xmllint --nonet --noout "+c.Outside.Write(part.ID, string(part.Content)))
		}
		for _, part := range parts[1:] {
			schema := "additional-data"
			if part.Type == "application/pidf+xml" {
				schema = "pidf-lo"
			}
			expectValid(t, schema, string(part.Content))
		}
	})
}
