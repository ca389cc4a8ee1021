package e2e

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/diag/dissect"
	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/internal/plane/link"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
	"github.com/emsvc/emsvc/internal/test/testenv"
	"github.com/emsvc/emsvc/location"
)

// decodedFrame is a line of `pona decode --json`.
type decodedFrame struct {
	Number  int
	Snapped bool
	dissect.Frame
	Fields map[string]string `json:"fields"`
}

// dissected has the values of each field of a packet, by its name without "emsvc.".
type dissected map[string][]string

var pdmlField = regexp.MustCompile(`<field name="(emsvc\.[^"]+|_ws\.expert\.message|_ws\.lua\.error)"[^>]*? show="([^"]*)"`)

func wiresharkFields(t *testing.T, path string) (packets []dissected) {
	script, err := filepath.Abs("../../../packaging/wireshark/emsvc.lua")
	testenv.Check(t, err)
	var log bytes.Buffer
	tshark := exec.Command(testenv.Program(t, "tshark"), "-n", "-X", "lua_script:"+script, "-r", path, "-T", "pdml")
	tshark.Stderr = &log
	pdml, err := tshark.Output()
	if err != nil || strings.Contains(log.String(), "Lua") || bytes.Contains(pdml, []byte("Lua Error")) {
		t.Fatalf("tshark: %v: %s%s", err, &log, regexp.MustCompile(`Lua Error[^"]*`).Find(pdml))
	}
	for _, packet := range strings.Split(string(pdml), "<packet>")[1:] {
		fields := dissected{}
		for _, m := range pdmlField.FindAllStringSubmatch(packet, -1) {
			name := strings.TrimPrefix(m[1], "emsvc.")
			fields[name] = append(fields[name], m[2])
		}
		packets = append(packets, fields)
	}
	return packets
}

// spelling removes the differences in notation between versions of tshark and `pona decode`.
var spelling = strings.NewReplacer(":", "", "0x", "", "true", "1", "True", "1", "false", "0", "False", "0")

// expectSameReading compares the Wireshark dissector with `pona decode`, field by field, and returns the frames that the latter
// found.
func expectSameReading(t *testing.T, path string) (frames []decodedFrame) {
	output, err := installed("pona", "decode", "--json", path).Output()
	testenv.Check(t, err)
	lines := slices.Collect(bytes.Lines(output))
	packets := wiresharkFields(t, path)
	for _, line := range lines[:len(lines)-1] {
		var f decodedFrame
		testenv.Check(t, json.Unmarshal(line, &f))
		frames = append(frames, f)
		got := packets[f.Number-1]
		delete(packets[f.Number-1], "subtype")
		for name, want := range wantedFields(f) {
			if value := strings.Join(got[name], ","); spelling.Replace(value) != spelling.Replace(strings.Join(want, ",")) {
				t.Errorf("packet %d: tshark has %s %q, and the Go %q", f.Number, name, value, want)
			}
		}
		if (got["malformed"] != nil) != (f.Malformed != "") || (got["snapped"] != nil) != f.Snapped || f.Malformed != "" && !slices.Contains(got["_ws.expert.message"], f.Malformed) {
			t.Errorf("packet %d: tshark says %q, and the Go %q", f.Number, got["_ws.expert.message"], f.Malformed)
		}
		expectSamePositions(t, f, got)
	}
	if at := slices.IndexFunc(packets, func(p dissected) bool { return p["subtype"] != nil }); at >= 0 {
		t.Errorf("only tshark finds a frame in packet %d", at+1)
	}
	return frames
}

func wantedFields(f decodedFrame) dissected {
	want := dissected{}
	add := func(name string, value any) { want[name] = append(want[name], fmt.Sprint(value)) }
	if f.Kind != "" {
		add("kind", slices.Index([]string{1: "up", "down", "link"}, f.Kind))
		add("connection", f.Connection)
		add("admitted", f.Admitted)
		add("length", f.Length)
		add("message", f.Message)
		want["hop.node"] = nil
	}
	for _, h := range f.Hops {
		add("hop.node", h.Node)
		add("hop.port", h.Port)
		add("hop.key_number", h.KeyNumber)
		add("hop.digest", h.Digest)
		add("hop.source", h.Source)
		add("hop.edge", h.Edge)
		add("hop.gateway", h.Gateway)
		add("hop.vlan", h.VLAN)
		add("hop.tag", h.Tag)
	}
	for name, value := range f.Fields {
		add(name, value)
	}
	return want
}

func expectSamePositions(t *testing.T, f decodedFrame, got dissected) {
	want := map[string][]float64{"hop.latitude": nil, "hop.longitude": nil, "hop.altitude": nil}
	for i, h := range f.Hops {
		for name, value := range map[string]*float64{"hop.latitude": h.Position.Latitude, "hop.longitude": h.Position.Longitude, "hop.altitude": h.Position.Altitude} {
			if value != nil {
				want[name] = append(want[name], *value)
			}
		}
		if medium, _ := strconv.Atoi(got["hop.medium"][i]); chain.Medium(medium).String() != h.Medium {
			t.Errorf("packet %d: tshark has medium %d, and the Go %s", f.Number, medium, h.Medium)
		}
	}
	for name, values := range want {
		if !slices.EqualFunc(got[name], values, func(text string, v float64) bool { n, _ := strconv.ParseFloat(text, 64); return math.Abs(n-v) < 1e-6 }) {
			t.Errorf("packet %d: tshark has %s %v, and the Go %v", f.Number, name, got[name], values)
		}
	}
}

func protocolVectors(t *testing.T) map[string][]byte {
	page, err := os.ReadFile("../../../docs/reference/protocol.md")
	testenv.Check(t, err)
	_, block, _ := strings.Cut(string(page), "```vectors\n")
	block, _, _ = strings.Cut(strings.ReplaceAll(block, "\n ", " "), "```")
	vectors := map[string][]byte{}
	for line := range strings.Lines(block) {
		words := strings.Fields(line)
		vectors[words[0]], err = hex.DecodeString(strings.Join(words[1:], ""))
		testenv.Check(t, err)
	}
	return vectors
}

// sampleFrames returns the protocol's test vectors, and every link message with a different value in each field.
func sampleFrames(t *testing.T) (frames [][]byte) {
	v := protocolVectors(t)
	for _, name := range []string{"solicit", "offer", "set-up", "ack", "proceeding", "challenge", "response", "unknown"} {
		frames = append(frames, v[name])
	}
	add := func(f chain.Frame) {
		b, err := f.AppendBinary(nil)
		testenv.Check(t, err)
		frames = append(frames, b)
	}
	setUp, err := chain.Decode(v["set-up"])
	testenv.Check(t, err)
	south := location.Position{Latitude: new(-33.857), Longitude: new(-70.215), Altitude: new(-12.5)}
	setUp.Chain = chain.Chain(v["chain"]).Push(chain.Hop{Position: south.LCI(), Medium: chain.MediumMesh}, chain.Key{}, 0)
	setUp.Chain[38] |= 0x40
	add(setUp)
	announcement := link.Announcement{Origin: chain.MAC{2, 9}, Sequence: 1 << 63, Beat: 5, Site: sitekey.NewSecret(sitekey.Key{1}).Keys()}
	advert := link.Advert{Node: chain.MAC{2, 1}, Session: 2, Counter: 3, Rank: 4, Metric: 100, Trusted: true, Origin: announcement.Origin, Sequence: 1 << 63, Revocations: 6}
	certificate := sitekey.Certificate{Node: chain.MAC{2, 3}, KeyNumber: 7, Identity: sitekey.Key{8}}
	file := link.FileOf([]byte("alert"))
	for _, m := range []link.Message{
		link.Probe{}, link.Hello{Advert: link.Advert{Metric: link.Unreachable, Draining: true}}, link.Hello{Advert: advert, Announcement: announcement},
		link.Hello{Advert: advert, Voucher: link.Voucher{Certificate: certificate}, Announcement: announcement},
		link.Challenge{Nonce: [16]byte{1}}, link.Proof{Counter: 2}, link.Request{Exceed: true, Announcement: announcement},
		link.Revocations{{Node: chain.MAC{2, 4}, KeyNumber: 1}, {Node: chain.MAC{2, 5}, KeyNumber: 2}}, link.Page{Origin: chain.MAC{2, 6}, Sequence: 7, Counter: 9},
		link.Notice{Counter: 1, Serving: true, Rate: 2, Site: sitekey.Key{3}, Origin: chain.MAC{2, 4}, Serial: 5, Manifest: file, Clock: -6, Held: 7, Active: 8},
		link.Ask{Cookie: link.Cookie{1}, File: file, Pieces: []uint16{2, 300}}, link.Cookie{9}, link.Piece{Index: 4, Data: []byte("cap")}, link.Piece{},
	} {
		add(chain.Frame{Kind: chain.Link, Connection: 1 << 63, Payload: m.Encode()})
	}
	return frames
}

// corrupted returns damaged copies of a frame. Some are truncated, with or without a matching length in the header, and some have
// one byte changed.
func corrupted(frame []byte, random *rand.Rand) (frames [][]byte) {
	f, _ := chain.Decode(frame)
	for _, length := range []int{0, 1, len(f.Payload) / 2, len(f.Payload) - 1} {
		shorter := f
		shorter.Payload = f.Payload[:length]
		b, _ := shorter.AppendBinary(nil)
		frames = append(frames, b, frame[:1+random.IntN(len(frame)-1)])
	}
	payload := chain.HeaderSize + len(f.Chain)
	for _, at := range []int{0, 1, 2, 2, 3, 3, 4, 6, 8, payload, payload + 1, payload + 34, payload + 30, payload + 45} {
		if changed := slices.Clone(frame); at < len(frame) {
			changed[at] = []byte{1, 2, 3, 7, 40}[random.IntN(5)]
			frames = append(frames, changed)
		}
	}
	return frames
}

func TestWiresharkAndDecodeAgreeOnTheVectorsAndOnDamage(t *testing.T) {
	t.Parallel()
	good := sampleFrames(t)
	random := rand.New(rand.NewPCG(1, 2))
	all := append(slices.Clone(good), nil)
	for _, frame := range good {
		all = append(all, corrupted(frame, random)...)
	}
	var file bytes.Buffer
	w := pcapgo.NewWriter(&file)
	testenv.Check(t, w.WriteFileHeader(1<<16, layers.LinkTypeEthernet))
	for i, frame := range append(all, good[2]) {
		packet := slices.Concat([]byte{2, 0, 0, 0, 0, 1, 2, 0, 0, 0, 0, 0xaa}, bytes.Repeat([]byte{0x81, 0, 0, 100}, i%3), []byte{0x88, 0xb5}, frame)
		info := gopacket.CaptureInfo{CaptureLength: len(packet), Length: len(packet)}
		if i == len(all) {
			info.CaptureLength = 64
		}
		testenv.Check(t, w.WritePacket(info, packet[:info.CaptureLength]))
	}
	path := filepath.Join(t.TempDir(), "samples.pcap")
	testenv.Check(t, os.WriteFile(path, file.Bytes(), 0o600))
	frames := expectSameReading(t, path)
	reasons := map[string]bool{}
	for i, f := range frames {
		reasons[regexp.MustCompile(`\d+|for this .*`).ReplaceAllString(f.Malformed, "")] = true
		if i < len(good) && f.Malformed != "" {
			t.Errorf("sample %d is malformed: %s", i, f.Malformed)
		}
	}
	if len(reasons) < 15 || !frames[len(frames)-1].Snapped {
		t.Errorf("the samples are wrong in too few ways: %v", reasons)
	}
}

func TestDecodeExplainsWhatDumpcapSawOfACall(t *testing.T) {
	t.Parallel()
	dumpcap := testenv.Program(t, "dumpcap")
	play(t, func(s *lab.Site) {
		top := newTop(s)
		upper := s.Host("upper")
		lower := s.Host("lower")
		s.Cable(upper, "up", top.Host, "eth0")
		s.Cable(lower, "up", upper, "down")
		var captures []*lab.Process
		for _, flags := range []string{"-i eth0", "-P -i any -y LINUX_SLL", "-i any -y LINUX_SLL2"} {
			p := top.Host.StartCommand(exec.Command(dumpcap, strings.Fields("-q -w - "+flags)...))
			s.Await("dumpcap has started", func() bool { return strings.Contains(p.Log(), "File:") })
			captures = append(captures, p)
		}
		upper.Relay(top.Daemon, `ports = ["up", "down"]`).AwaitReady()
		lower.Relay(top.Daemon, room("301", "")).AwaitReady()
		top.Command("locations", "set", "--node", lower.Node.String(), "description=third floor", "building=A").Succeed()
		caller := plugTerminal(s, lower)
		phone, call := connect(s, caller, top.psap)
		hangUp(phone, call)
		decode := func(file string, args ...string) string {
			return top.Command(append([]string{"decode", file}, args...)...).Succeed()
		}
		path := "via " + upper.Node.String() + "/down < " + lower.Node.String() + "/down: "
		for i, p := range captures {
			s.Await("dumpcap has written the call", func() bool {
				sofar := top.Command("decode", "--summary", top.Host.Write("so-far", p.Output()))
				sofar.Wait() // The command fails if the file ends within a packet.
				return strings.Contains(sofar.Output(), path) && strings.Count(p.Output(), string(lower.Node[:])) > 40
			})
			p.Stop()
			expectText("the summary", decode(top.Host.Write(fmt.Sprint(i), p.Output()), "--summary"), "malformed: 0", path+"verified", "of a relay's daemon", "admitted")
		}
		file := top.Host.File("0")
		expectText("the reading", decode(file), " set-up ", `/down "third floor": 802.3 from`, "edge, at (40.02", "key 1, verified; ", "room 301")
		lab.Expect(len(expectSameReading(t, file)) > 30, "too few frames were compared")

		forged := strings.ReplaceAll(captures[0].Output(), string(lower.Node[:]), string(caller.Node[:]))
		expectText("a forgery", decode(top.Host.Write("forged", forged), "--summary"), ": wrong tag")
		top.Command("revoke", upper.Node.String()).Succeed()
		expectText("after a revocation", decode(file), "revoked key", path+"right tag, but unverified above")

		cut := top.Host.Start("pona", "decode", "--summary", top.Host.Write("cut", captures[0].Output()[:len(captures[0].Output())-1]))
		lab.Expect(cut.Wait() == 1, "a file that is cut off passes")
		expectText("what is said of it", cut.Output()+cut.Log(), "admitted", "cut off after packet")
	})
}
