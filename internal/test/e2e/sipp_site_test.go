package e2e

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/internal/test/testenv"
	"github.com/emsvc/emsvc/terminal"
)

// sippSite is a terminal on a PONA's own port, and a host on which SIPp plays the PSAPs.
type sippSite struct {
	*lab.Site
	t                        *testing.T
	gateway, outside, caller *lab.Host
	pona                     *lab.Daemon
	phone                    *lab.Phone
	echoPorts, scripts       int
}

func withSIPp(t *testing.T, scenario func(*sippSite)) {
	t.Helper()
	t.Parallel() // These tests mostly wait for SIP timers.
	play(t, func(site *lab.Site) {
		s := &sippSite{Site: site, t: t, gateway: site.Host("pona"), caller: site.Host("terminal")}
		s.outside = s.Outside(s.gateway)
		s.Cable(s.caller, "eth0", s.gateway, "eth1")
		scenario(s)
	})
}

func routeTo(port int, transport string) string {
	return fmt.Sprintf("sip:psap@192.0.2.2:%d;transport=%s", port, transport)
}

// dial starts a PONA with some routes, and calls through it.
func (s *sippSite) dial(routes ...string) {
	s.pona = s.gateway.PONA(fmt.Sprintf("ports = [\"eth1\"]%s[sip]\nlisten = %q\n[routing]\nprobe_interval = \"0s\"\ndefault = [\"%s\"]\n",
		lab.Address, lab.PONAAddress, strings.Join(routes, `", "`)))
	s.pona.AwaitReady()
	s.phone = s.caller.SOS("call", "112", "--auto-answer")
}

// talk waits until the call is answered, and the caller's audio arrives at a port.
func (s *sippSite) talk(at *echoPort) terminal.Event {
	answer := s.phone.Await(terminal.Answered)
	at.awaitAudio()
	return answer
}

// leave hangs up. It checks that every script has completed, and that the caller has heard the echo.
func (s *sippSite) leave(psaps ...*sippRun) {
	s.phone.Stop()
	for _, p := range psaps {
		p.finish()
	}
	lab.ExpectVoice("the caller", s.phone.Heard(), lab.CallerPitch)
}

func (s *sippSite) awaitStatus(status string) {
	for s.phone.Await(terminal.Status).Status != status {
		continue
	}
}

func (s *sippSite) awaitEnd(want terminal.Reason) {
	got := s.phone.Await(terminal.Ended).Reason
	lab.Expect(got == want, "the call ended as %q, not %q", got, want)
}

// echoPort is a call-taker's RTP port, which echoes what it receives. Unlike SIPp's own echo, it counts the packets.
type echoPort struct {
	sippSite *sippSite
	port     int
	packets  atomic.Int64
}

func (s *sippSite) echoPort() *echoPort {
	s.echoPorts++
	d := &echoPort{sippSite: s, port: 7000 + 2*s.echoPorts}
	var conn net.PacketConn
	lab.Must(s.outside.Do(func() (err error) {
		conn, err = net.ListenPacket("udp", fmt.Sprint("192.0.2.2:", d.port))
		return err
	}))
	s.Defer(func() { conn.Close() })
	go func() {
		for packet := make([]byte, 1500); ; d.packets.Add(1) {
			n, from, err := conn.ReadFrom(packet)
			if err != nil {
				return
			}
			_, _ = conn.WriteTo(packet[:n], from) // A failure shows in the caller's recording.
		}
	}()
	return d
}

func (d *echoPort) sdp(attributes ...string) string {
	d.sippSite.scripts++ // The SDP version only has to increase.
	return steps(append([]string{fmt.Sprintf("Content-Type: application/sdp\n\nv=0\no=- 1 %d IN IP4 192.0.2.2\ns=-\nc=IN IP4 192.0.2.2\nt=0 0\nm=audio %d RTP/AVP 0",
		d.sippSite.scripts, d.port)}, attributes...)...)
}

func (d *echoPort) awaitAudio() {
	enough := d.packets.Load() + 12
	d.sippSite.Await(fmt.Sprint("the caller is heard on port ", d.port), func() bool { return d.packets.Load() >= enough })
}

// sippRun is one run of SIPp, for one Call-ID.
type sippRun struct {
	*lab.Process
	sippSite         *sippSite
	port, cues       int
	transport, trace string
}

func (s *sippSite) sipp(port int, transport string, scenario script, args ...string) *sippRun {
	s.scripts++
	name := fmt.Sprint("sipp-", s.scripts)
	p := &sippRun{sippSite: s, port: port, transport: transport, trace: s.outside.File(name + ".trace")}
	p.Process = s.outside.StartCommand(exec.Command(testenv.Program(s.t, "sipp"), append([]string{
		"-sf", s.outside.Write(name+".xml", scenarioOf(scenario)), "-i", "192.0.2.2", "-p", strconv.Itoa(port), "-t", transport[:1] + "1",
		"-m", "1", "-nostdin", "-nd", "-default_behaviors", "abortunexp", "-trace_msg", "-message_file", p.trace,
		"-trace_logs", "-log_file", p.trace + ".cues",
	}, args...)...))
	return p
}

// psap starts SIPp, and waits until it listens.
func (s *sippSite) psap(port int, transport string, all ...script) *sippRun {
	p := s.sipp(port, transport, steps(all...))
	s.Await("SIPp listens", func() bool {
		lab.Expect(p.Running(), "SIPp has exited: %s", p.Log())
		sockets, _ := os.ReadFile(fmt.Sprintf("/proc/%d/net/%s", p.PID(), transport)) // If SIPp has exited, the next poll reports why.
		return regexp.MustCompile(fmt.Sprintf(`:%04X 0+:0000 (0A|07)`, port)).Match(sockets) || len(p.got("")) > 0
	})
	return p
}

func (p *sippRun) route() string { return routeTo(p.port, p.transport) }

func (p *sippRun) finish() {
	status := p.Wait()
	trace, _ := os.ReadFile(p.trace) // The file does not exist before the first message.
	lab.Expect(status == 0, "the script on port %d did not hold: %.600s\n%s", p.port, p.Log(), trace[max(0, len(trace)-1200):])
}

// got returns the messages received so far that have a prefix, without retransmissions.
func (p *sippRun) got(start string) (messages []string) {
	trace, _ := os.ReadFile(p.trace) // The file does not exist before the first message.
	for entry := range strings.SplitSeq(string(trace), "-----------------------------------------------") {
		heading, message, _ := strings.Cut(entry, "\n\n")
		if isComplete(heading, message) && strings.HasPrefix(message, start) && !slices.Contains(messages, message) {
			messages = append(messages, message)
		}
	}
	return messages
}

// receivedLength matches the heading of a received message in SIPp's trace.
var receivedLength = regexp.MustCompile(`message received \[(\d+)\] bytes`)

// isComplete reports whether an entry of the trace is a received message that SIPp has finished writing.
func isComplete(heading, message string) bool {
	found := receivedLength.FindStringSubmatch(heading)
	if found == nil {
		return false
	}
	length, err := strconv.Atoi(found[1])
	return err == nil && len(message) >= length
}

// await waits for the nth message with a prefix, counting from 1, and returns it.
func (p *sippRun) await(start string, n int) string {
	p.sippSite.Await(fmt.Sprintf("port %d has %q %d times", p.port, start, n), func() bool {
		running := p.Running()
		arrived := len(p.got(start)) >= n
		lab.Expect(arrived || running, "SIPp on port %d has exited without %q: %.600s", p.port, start, p.Log())
		return arrived
	})
	return p.got(start)[n-1]
}

// cue lets the script continue from a [cued] step, so that no script needs a timed pause.
func (p *sippRun) cue() {
	p.cues++
	p.sippSite.Await("the script waits for its cue", func() bool {
		lab.Expect(p.Running(), "SIPp has exited: %.600s", p.Log())
		log, _ := os.ReadFile(p.trace + ".cues") // The file may not exist yet.
		return strings.Count(string(log), "cued") >= p.cues
	})
	cue := fmt.Sprintf("INFO sip:cue SIP/2.0\r\nTo: <sip:cue>\r\nCall-ID: %s\r\nCSeq: %d INFO\r\nContent-Length: 0\r\n\r\n", field(p.await("", 1), "Call-ID"), p.cues)
	lab.Must(p.sippSite.outside.Do(func() error {
		conn, err := net.Dial(p.transport, fmt.Sprint("192.0.2.2:", p.port))
		if err == nil {
			p.sippSite.Defer(func() { conn.Close() })
			_, err = conn.Write([]byte(cue))
		}
		return err
	}))
}

// field returns the value of a message's header, or "" if there is none.
func field(message, name string) string {
	_, rest, _ := strings.Cut(message, "\r\n"+name+": ")
	value, _, _ := strings.Cut(rest, "\r\n")
	return value
}

func expectField(message, name, want string) {
	lab.Expect(field(message, name) == want, "%s is %q, not %q, in %.40q", name, field(message, name), want, message)
}

func located(invite string) bool {
	return field(invite, "Geolocation") != "" && strings.Contains(invite, "application/pidf+xml") && strings.Contains(invite, "RD>Pine Street<")
}
