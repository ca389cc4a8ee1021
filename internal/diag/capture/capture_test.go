package capture

import (
	"bytes"
	"compress/gzip"
	"encoding/json"
	"errors"
	"io"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"github.com/emsvc/emsvc/chain"
)

var (
	addresses = []byte{2, 0, 0, 0, 0, 1, 2, 0, 0, 0, 0, 0xaa}
	ours      = []byte{0x88, 0xb5}
)

func sealed(kind chain.Kind, id chain.ConnectionID) []byte {
	b, _ := chain.Frame{Kind: kind, Connection: id, Payload: append([]byte{2}, make([]byte, 40)...)}.AppendBinary(nil)
	return b
}

func infoOf(packet []byte) gopacket.CaptureInfo {
	return gopacket.CaptureInfo{Timestamp: time.Unix(1e9, 0), CaptureLength: len(packet), Length: len(packet)}
}

func pcap(link layers.LinkType, packets ...[]byte) []byte {
	var file bytes.Buffer
	w := pcapgo.NewWriter(&file)
	_ = w.WriteFileHeader(1<<16, link)
	for _, packet := range packets {
		_ = w.WritePacket(infoOf(packet), packet)
	}
	return file.Bytes()
}

func pcapng(packet []byte) []byte {
	var file bytes.Buffer
	w, _ := pcapgo.NewNgWriter(&file, layers.LinkTypeEthernet)
	_ = w.WritePacket(infoOf(packet), packet)
	_ = w.Flush()
	return file.Bytes()
}

func zipped(b []byte) []byte {
	var file bytes.Buffer
	w := gzip.NewWriter(&file)
	_, _ = w.Write(b)
	_ = w.Close()
	return file.Bytes()
}

// render returns everything that would be printed for a capture file.
func render(t *testing.T, file []byte) string {
	r, err := NewReader(bytes.NewReader(file), chain.Ethertype)
	if err != nil {
		return err.Error()
	}
	var text strings.Builder
	for summary := NewSummary(); ; {
		p, err := r.Next()
		if errors.Is(err, io.EOF) {
			summary.Packets, summary.Unsupported = r.Packets, r.Unsupported
			_ = summary.Print(&text)
			return text.String()
		} else if err != nil {
			return err.Error()
		}
		summary.Add(p)
		text.WriteString(p.String() + "\n")
		if _, err := json.Marshal(p); err != nil {
			t.Error(err)
		}
	}
}

var (
	up    = slices.Concat(addresses, ours, sealed(chain.Up, 7))
	plain = pcap(layers.LinkTypeEthernet, up)
	files = []struct {
		file []byte
		want string
	}{
		{plain, "1 01:46:40.000000 02:00:00:00:00:aa > 02:00:00:00:00:01 up 0000000000000007 sealed"},
		{plain, "connection 0000000000000007 of 02:00:00:00:00:aa: 1 up (set-ups: 0), 0 down, in 0s; NOTHING CAME DOWN"},
		{pcapng(up), "EmSvc frames: 1"},
		{zipped(pcapng(up)), "EmSvc frames: 1"},
		{pcap(layers.LinkTypeEthernet, slices.Concat(addresses, []byte{0x88, 0xa8, 0, 5, 0x81, 0, 0xc0, 100}, up[12:])), "vlan 5 vlan 100 up"},
		{pcap(layers.LinkTypeEthernet, up[:5], slices.Concat(addresses, ours, []byte("other")), up[:40]), "packets: 3, EmSvc frames: 1, malformed: 1"},
		{pcap(layers.LinkTypeRaw, up), "neither Ethernet nor Linux cooked, and were not read: 1"},
		{nil, "it is empty"},
		{[]byte("No.,Time,Source,Destination,Protocol,Length\n"), "it is neither pcap nor pcapng"},
		{zstdMagic, "unpack it first"},
		{plain[:40], "it is cut off after packet 0"},
		{plain[:len(plain)-1], "it is cut off after packet 0"},
		{append(pcapng(up), 6, 0), "it is cut off after packet 1"},
	}
)

func TestFiles(t *testing.T) {
	for _, c := range files {
		if got := render(t, c.file); !strings.Contains(got, c.want) {
			t.Errorf("%q is not in:\n%s", c.want, got)
		}
	}
}

func TestAHugeBlockIsRefused(t *testing.T) {
	if got := render(t, pcapng(make([]byte, 2*maxBlocks))); !strings.Contains(got, "within 16 MiB") {
		t.Error(got)
	}
}

func FuzzFiles(f *testing.F) {
	for _, c := range files {
		f.Add(c.file)
	}
	f.Fuzz(func(t *testing.T, file []byte) {
		if render(t, file) == "" {
			t.Error("nothing is said")
		}
	})
}
