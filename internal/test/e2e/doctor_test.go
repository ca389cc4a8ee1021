package e2e

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/emsvc/emsvc/internal/diag/doctor"
	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/internal/node"
	"github.com/emsvc/emsvc/internal/pona/conf"
	"github.com/emsvc/emsvc/internal/test/testenv"
)

// runDoctor runs the doctor on a host's configuration.
func runDoctor(h *lab.Host, program string) (report doctor.Report) {
	p := h.Start(program, "doctor", "--json", "--config", program+".toml")
	status := p.Wait()
	lab.Expect(json.Unmarshal([]byte(p.Output()), &report) == nil && status == min(report.Faults, 1), "the doctor exits with %d: %s%s", status, p.Output(), p.Log())
	return report
}

func findingAbout(report doctor.Report, text string) *doctor.Finding {
	if at := slices.IndexFunc(report.Findings, func(f *doctor.Finding) bool { return strings.Contains(f.Text, text) }); at >= 0 {
		return report.Findings[at]
	}
	return nil
}

// expectDiagnosis checks a report against pairs of a level and a part of a finding's text. The level "gone" means that there must be
// no such finding.
func expectDiagnosis(report doctor.Report, pairs ...string) {
	var text strings.Builder
	lab.Must(report.Print(&text))
	for pair := range slices.Chunk(pairs, 2) {
		f := findingAbout(report, pair[1])
		lab.Expect(f == nil && pair[0] == "gone" || f != nil && string(f.Level) == pair[0], "%q should be %s:\n%s", pair[1], pair[0], &text)
	}
}

func TestTheDoctorsCommandsFixWhatItFinds(t *testing.T) {
	t.Parallel()
	play(t, func(s *lab.Site) {
		top := newTop(s)
		h := s.Host("relay")
		s.Cable(h, "up", top.Host, "eth0")
		for _, name := range []string{"off", "narrow", "a;b"} {
			s.Cable(h, name, top.Host, "to-"+name)
		}
		relay := h.Relay(top.Daemon, `ports = ["up", "off", "narrow", "a;b"]`)
		relay.AwaitReady()
		report := runDoctor(h, "relay")
		expectDiagnosis(report, "ok", "loads and attaches the datapath", "ok", "enrolled as", "gone", "no live uplink")

		run(t, h, "ip link set dev off down")
		run(t, h, "ip link set dev narrow mtu 1000")
		run(t, h, "tc qdisc add dev a;b root handle 1: tbf rate 1mbit burst 5k limit 50k")
		lab.Must(os.Chmod(h.File("relay.key"), 0o644))
		report = runDoctor(h, "relay")
		provoked := []string{"fault", "off is switched off", "fault", "narrow has an MTU of 1000", "warning", "a;b has a queue", "fault", "every user may read"}
		expectDiagnosis(report, provoked...)
		for pair := range slices.Chunk(provoked, 2) {
			h.StartCommand(exec.Command("sh", "-c", findingAbout(report, pair[1]).Command)).Succeed()
			pair[0] = "gone"
		}
		report = runDoctor(h, "relay")
		expectDiagnosis(report, provoked...)
		lab.Expect(report.Faults == 0, "faults are left")

		run(t, top.Host, "ip link del eth0")
		relay.Await("has lost its way", func(s node.Status) bool { return s.Uplink == nil || !s.Uplink.Live })
		expectDiagnosis(runDoctor(h, "relay"), "fault", "there is no interface up", "fault", "no live uplink")
	})
}

func TestTheDoctorReadsHostapdsIsolation(t *testing.T) {
	t.Parallel()
	hostapd := testenv.Program(t, "hostapd")
	play(t, func(s *lab.Site) {
		h := s.Host("ap")
		s.Cable(h, "sos0", s.Host("station"), "wlan0")
		sockets, err := os.MkdirTemp("", "hostapd")
		lab.Must(err)
		defer os.RemoveAll(sockets)
		h.Write("relay.toml", fmt.Sprintf("ports = ['sos0']\nstate_dir = 'state'\n[port.sos0]\nemergency_only = true\n[hostapd]\nfiles = []\nctrl_interface = %q\n", sockets))
		settings := "interface=sos0\ndriver=none\nctrl_interface=" + sockets + "\n"
		daemon := h.StartCommand(exec.Command(hostapd, h.Write("hostapd.conf", settings)))
		s.Await("hostapd has started", func() bool { return strings.Contains(daemon.Output(), "AP-ENABLED") })
		expectDiagnosis(runDoctor(h, "relay"), "fault", "stations on sos0 reach each other")
		h.Write("hostapd.conf", settings+"ap_isolate=1\n")
		expectDiagnosis(runDoctor(h, "relay"), "ok", "stations are isolated on sos0")
	})
}

func TestTheDoctorOfAPONAChangesNothingAndCallsNobody(t *testing.T) {
	t.Parallel()
	play(t, func(s *lab.Site) {
		h := s.Host("pona")
		s.Cable(h, "eth0", s.Host("below"), "up")
		centre, squatter := h.PSAP("127.0.0.1:5080"), h.PSAP("0.0.0.0:5060")
		h.Write("pona.toml", "ports = ['eth0']\nstate_dir = 'state'\n[routing]\ndefault = ['sip:psap@127.0.0.1:5080', 'sip:psap@127.0.0.1:5090;transport=tcp']\n")
		machine := func() string { return run(t, h, "ls -AR") + run(t, h, "ip -d link") + run(t, h, "tc qdisc") }
		s.Await("the link is up", func() bool { return strings.Contains(machine(), "state UP") })
		before := machine()
		expectDiagnosis(runDoctor(h, "pona"), "ok", "5080 answers OPTIONS with 200", "fault", "5090;transport=tcp does not answer",
			"fault", "sip.listen, 0.0.0.0:5060 over TCP", "warning", "NEW site", "fault", "reaches the PSAP without a location", "skipped", "the daemon is not running")
		lab.Expect(machine() == before, "the doctor has changed\n%s\nto\n%s", before, machine())

		squatter.Close()
		h.PONA("ports = ['eth0']" + lab.Address + "[routing]\ndefault = ['sip:psap@127.0.0.1:5080']\n").AwaitReady()
		report := runDoctor(h, "pona")
		expectDiagnosis(report, "ok", "5080 answers OPTIONS with 200", "gone", "sip.listen", "ok", "keep a backup", "ok", "the daemon is running")
		lab.Expect(report.Faults == 0 && len(centre.Calls()) == 0, "faults are left, or the PSAP was called")
	})
}

func TestTheDoctorWorksWithoutRoot(t *testing.T) {
	t.Parallel()
	testenv.Root(t)
	cmd := installed("relay", "doctor", "eth0")
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 65534, Gid: 65534}, Cloneflags: syscall.CLONE_NEWNET}
	expectRun(t, cmd, 1, "skipped  kernel", "lacks CAP_BPF, CAP_PERFMON", "there is no interface eth0")
}

func TestInitWritesOnlyWhatLoads(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	path := filepath.Join(dir, "new", "site.toml")
	initialise := func(program string, args ...string) *exec.Cmd {
		if program == "pona" {
			args = append(args, "--psap", "sip:a,b@192.0.2.2;transport=tcp")
		}
		return installed(program, append([]string{"init", "--config", path, "--ports", "eth0,wlan*"}, args...)...)
	}
	const address, special = "Hauptstraße 5a, 10827 Berlin, Germany", `O'Hare "B" \ #1`
	expectRun(t, initialise("pona"), 2, "give --address")
	expectRun(t, initialise("pona", "--street", "High Street"), 2, "give --country")
	expectRun(t, initialise("pona", "--address", address, "--test-psap", "psap.example"), 2, `pona: routing.test: "psap.example" is not a SIP URI`, "nothing was written")
	expectRun(t, initialise("pona", "--latitude", "-105.3", "--longitude", "40"), 2, "swapped")
	expectRun(t, initialise("relay", "--floor", "3\"\nhook = \"xdp"), 2, "location.floor: must be one line")
	expectRun(t, initialise("relay", "--key-file", filepath.Join(dir, "absent.key")), 2, "key_file")
	expectRun(t, initialise("relay", "--room", "301"), 2, "eth1=301")
	if made, _ := os.ReadDir(dir); len(made) > 0 {
		t.Fatalf("mistakes have made %v", made)
	}

	expectRun(t, initialise("pona", "--address", address, "--building", special), 0, "pona doctor --config "+path)
	expectRun(t, initialise("relay"), 1, "--force replaces it")
	c, err := conf.Load(path)
	if l := c.Location; err != nil || l.Country != "DE" || l.Street != "Hauptstraße" || l.Number != "5" || l.Building != special || len(c.Routing.Default) != 1 {
		t.Errorf("the PONA is at %+v: %v", l, err)
	}
	expectRun(t, initialise("relay", "--force", "--room", "wlan0.9="+special), 0, "pona enroll")
	if r, _, err := node.LoadRelayConfig(path); err != nil || r.Port["wlan0.9"].Location.Room != special || !slices.Equal(r.Ports, []string{"eth0", "wlan*"}) {
		t.Errorf("the relay has %+v: %v", r.Port, err)
	}
}
