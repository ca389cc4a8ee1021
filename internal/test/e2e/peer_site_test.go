package e2e

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"text/template"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"github.com/emsvc/emsvc/internal/daemon/control"
	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/internal/pona"
	"github.com/emsvc/emsvc/internal/sys/netns"
	"github.com/emsvc/emsvc/internal/test/testenv"
	"github.com/emsvc/emsvc/sip"
)

// peering is a terminal on a PONA's own port, and a host outside for other people's programs.
type peering struct {
	*lab.Site
	t                       *testing.T
	caller, inside, outside *lab.Host
	pona                    *lab.Daemon
}

// withPeers runs a test on a [peering] site. Such tests run in parallel, since they mostly wait for their peers' timers.
func withPeers(t *testing.T, scenario func(*peering)) {
	t.Helper()
	t.Parallel()
	play(t, func(s *lab.Site) {
		p := &peering{Site: s, t: t, caller: s.Host("terminal"), inside: s.Host("pona")}
		p.outside = s.Outside(p.inside)
		s.Cable(p.caller, "eth0", p.inside, "eth1")
		scenario(p)
	})
}

const peerPorts = `ports = ["eth1"]` + lab.Address

func (p *peering) startPONA(settings string) {
	p.pona = p.inside.PONA(peerPorts + settings)
	p.pona.AwaitReady()
}

// viaTrunk is the configuration of one route with a profile.
func viaTrunk(uri string, profile ...string) string {
	return fmt.Sprintf("\n[routing]\ndefault = [\"trunk\"]\n[route.trunk]\nuri = %q\n%s\n", uri, strings.Join(profile, "\n"))
}

func (p *peering) dial(args ...string) *lab.Phone {
	return p.caller.SOS(append([]string{"call", "112", "--auto-answer"}, args...)...)
}

func (p *peering) firstRoute() sip.RouteStatus {
	status, err := control.Ask[pona.Status](p.inside.File("state"))
	lab.Must(err)
	return status.Routes[0]
}

func (p *peering) start(h *lab.Host, program string, args ...string) *lab.Process {
	return h.StartCommand(exec.Command(testenv.Program(p.t, program), args...))
}

func (p *peering) awaitTCP(process *lab.Process, port string) {
	p.Await("a peer listens on "+port, func() bool {
		lab.Expect(process.Running(), "the peer has exited:\n%s", process.Output())
		return run(p.t, p.outside, "ss -Hltn sport = "+port) != ""
	})
}

// peerFile fills in a template from testdata/peers.
func peerFile(name string, data any) string {
	var text strings.Builder
	lab.Must(template.Must(template.ParseFS(testdata, "testdata/peers/"+name)).Execute(&text, data))
	return text.String()
}

func expectNoText(what, text string, unwanted ...string) {
	for _, part := range unwanted {
		lab.Expect(!strings.Contains(text, part), "%s has %q:\n%s", what, part, text)
	}
}

// wiretap captures the frames on the outside host's interface, for tshark to read.
type wiretap struct {
	*peering
	wire *netns.Wire
}

func (p *peering) wiretap() wiretap {
	// Without this, segmentation offload would produce TCP frames larger than the MTU.
	run(p.t, p.inside, "ip link set wan0 gso_max_segs 1")
	run(p.t, p.outside, "ip link set eth0 gso_max_segs 1")
	wire, err := p.outside.Wire("eth0")
	lab.Must(err)
	p.Defer(func() { _ = wire.Close() }) // A socket has nothing to flush.
	return wiretap{p, wire}
}

// save writes all frames captured so far to a pcap file.
func (w wiretap) save(path string) {
	file, err := os.Create(path)
	lab.Must(err)
	defer file.Close()
	pcap := pcapgo.NewWriter(file)
	lab.Must(pcap.WriteFileHeader(1<<16, layers.LinkTypeEthernet))

	// A marker frame, sent through a second socket, ends what is in the queue now.
	marker := slices.Concat([]byte{2, 0, 0, 0, 0xff, 1, 2, 0, 0, 0, 0xff, 2, 0x88, 0xB6}, make([]byte, 46))
	sender, err := w.outside.Wire("eth0")
	lab.Must(err)
	defer sender.Close()
	lab.Must(sender.Send(marker))

	ctx, cancel := context.WithTimeout(w.t.Context(), testenv.Timeout)
	defer cancel()
	for {
		c, err := w.wire.Capture(ctx)
		lab.Must(err)
		if bytes.Equal(c.Frame, marker) {
			return
		}
		lab.Must(pcap.WritePacket(gopacket.CaptureInfo{Timestamp: c.Time, CaptureLength: len(c.Frame), Length: len(c.Frame)}, c.Frame))
	}
}

// wiresharkFields returns some fields of each packet that the PONA has sent, and fails if tshark objects to any.
func (w wiretap) wiresharkFields(fields ...string) (packets []map[string]string) {
	w.save(w.outside.File("wire.pcap"))
	args := []string{"-n", "-r", "wire.pcap", "-T", "fields", "-Y", "(ip.src == 192.0.2.1 || ipv6.src == 2001:db8::1) && (sip || udp) && !icmp && !icmpv6"}
	fields = append(fields, "frame.protocols", "_ws.malformed", "_ws.expert.message")
	for _, field := range fields {
		args = append(args, "-e", field)
	}
	for line := range strings.Lines(w.start(w.outside, "tshark", args...).Succeed()) {
		packet := map[string]string{}
		for i, value := range strings.Split(strings.TrimSuffix(line, "\n"), "\t") {
			packet[fields[i]] = value
		}
		byChance := strings.HasPrefix(packet["_ws.expert.message"], "Possible traceroute") // A peer's random port can fall in traceroute's range.
		lab.Expect(packet["_ws.malformed"] == "" && (byChance || packet["_ws.expert.message"] == ""), "tshark objects to %v", packet)
		packets = append(packets, packet)
	}
	lab.Expect(len(packets) > 0, "the capture has no packet from the PONA")
	return packets
}

// column returns a field's values, from the packets that have it.
func column(packets []map[string]string, field string) (values []string) {
	for _, packet := range packets {
		if packet[field] != "" {
			values = append(values, packet[field])
		}
	}
	return values
}
