// Package capture reads the EmSvc frames in a pcap or pcapng file, and summarizes them by connection.
package capture

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/diag/dissect"
)

const (
	maxPacket = 256 << 10 // libpcap's own limit
	maxBlocks = 16 << 20  // bytes of a pcapng file between one packet and the next
	maxTags   = 8
)

var (
	gzipMagic   = []byte{0x1f, 0x8b}
	pcapngMagic = []byte{0x0a, 0x0d, 0x0d, 0x0a}
	// Wireshark reads these two compression formats, and this package does not.
	zstdMagic, lz4Magic = []byte{0x28, 0xb5, 0x2f, 0xfd}, []byte{0x04, 0x22, 0x4d, 0x18}
)

// Packet is an EmSvc frame of a capture.
type Packet struct {
	Number      int       `json:"number"` // among all packets, as Wireshark counts
	Time        time.Time `json:"time,omitzero"`
	Source      chain.MAC `json:"source,omitzero"`
	Destination chain.MAC `json:"destination,omitzero"` // absent from a Linux cooked capture
	VLANs       []uint16  `json:"vlans,omitempty"`      // outermost first
	// Snapped says that the capture's snap length truncated the frame, so it does not count as malformed.
	Snapped bool `json:"snapped,omitempty"`
	dissect.Frame

	// Wire is zero if it could not be decoded.
	Wire chain.Frame `json:"-"`
}

// Reader reads a capture as a stream.
type Reader struct {
	next      func() ([]byte, gopacket.CaptureInfo, layers.LinkType, error)
	ethertype uint16
	// Packets counts the packets of every protocol, and Unsupported those with a link type that cannot be read.
	Packets, Unsupported int
}

// NewReader returns a reader for pcap or pcapng, gzipped or not. It detects the format from the content.
func NewReader(in io.Reader, ethertype uint16) (*Reader, error) {
	buffered := bufio.NewReader(in)
	if startsWith(buffered, gzipMagic) {
		unzipped, err := gzip.NewReader(buffered)
		if err != nil {
			return nil, err
		}
		buffered = bufio.NewReader(unzipped)
	}
	r := &Reader{ethertype: ethertype}
	switch _, err := buffered.Peek(1); {
	case errors.Is(err, io.EOF):
		return nil, errors.New("it is empty")
	case err != nil:
		return nil, err
	case startsWith(buffered, zstdMagic), startsWith(buffered, lz4Magic):
		return nil, errors.New("it is compressed with zstd or lz4: unpack it first")
	case startsWith(buffered, pcapngMagic):
		return r, r.openPcapng(buffered)
	}
	return r, r.openPcap(buffered)
}

func startsWith(r *bufio.Reader, magic []byte) bool {
	start, _ := r.Peek(len(magic)) // After an error, start is too short to match.
	return bytes.Equal(start, magic)
}

func (r *Reader) openPcap(in io.Reader) error {
	file, err := pcapgo.NewReader(in)
	if err != nil {
		return fmt.Errorf("it is neither pcap nor pcapng (%w)", err)
	}
	file.SetSnaplen(maxPacket)
	r.next = func() ([]byte, gopacket.CaptureInfo, layers.LinkType, error) {
		data, info, err := file.ReadPacketData()
		if errors.Is(err, io.EOF) && info.CaptureLength > 0 { // right after a packet's header
			err = io.ErrUnexpectedEOF
		}
		return data, info, file.LinkType(), err
	}
	return nil
}

func (r *Reader) openPcapng(in io.Reader) error {
	limited := &io.LimitedReader{R: in, N: maxBlocks} // The limit keeps a small gzip file from expanding to gigabytes.
	file, err := pcapgo.NewNgReader(limited, pcapgo.NgReaderOptions{WantMixedLinkType: true})
	if err != nil {
		return fmt.Errorf("its pcapng header is damaged: %w", err)
	}
	r.next = func() (data []byte, info gopacket.CaptureInfo, link layers.LinkType, err error) {
		limited.N = maxBlocks
		data, info, err = file.ReadPacketData()
		if err == nil {
			link, _ = info.AncillaryData[0].(layers.LinkType)
		} else if limited.N == 0 {
			err = fmt.Errorf("no whole packet follows within %d MiB", maxBlocks>>20)
		}
		return data, info, link, err
	}
	return nil
}

// Next returns the next EmSvc frame, or [io.EOF].
func (r *Reader) Next() (Packet, error) {
	for {
		data, info, link, err := r.next()
		switch {
		case errors.Is(err, io.ErrUnexpectedEOF):
			return Packet{}, fmt.Errorf("it is cut off after packet %d", r.Packets)
		case errors.Is(err, io.EOF):
			return Packet{}, io.EOF
		case err != nil:
			return Packet{}, fmt.Errorf("it is damaged after packet %d: %w", r.Packets, err)
		}
		r.Packets++
		p := Packet{Number: r.Packets}
		if year := info.Timestamp.Year(); year >= 1970 && year <= 9999 { // as JSON can write it
			p.Time = info.Timestamp
		}
		ethertype, body, supported := p.unwrap(link, data)
		if !supported {
			r.Unsupported++
		}
		if ethertype != r.ethertype {
			continue
		}
		p.Wire, err = chain.Decode(body)
		if errors.Is(err, chain.ErrForeign) {
			continue // the Ethertype is shared with other experiments
		}
		p.Frame = dissect.Bytes(body)
		if errors.Is(err, chain.ErrTruncated) && info.CaptureLength < info.Length {
			p.Snapped, p.Malformed = true, ""
		}
		return p, nil
	}
}

// unwrap strips the link-layer header and any VLAN tags. It returns Ethertype 0 for a packet that is too short for
// them.
func (p *Packet) unwrap(link layers.LinkType, data []byte) (ethertype uint16, body []byte, supported bool) {
	var size, typeAt, sourceAt int
	switch link {
	case layers.LinkTypeEthernet:
		size, typeAt, sourceAt = 14, 12, 6
	case layers.LinkTypeLinuxSLL:
		size, typeAt, sourceAt = 16, 14, 6
	case layers.LinkTypeLinuxSLL2:
		size, typeAt, sourceAt = 20, 0, 12
	default:
		return 0, nil, false
	}
	if len(data) < size {
		return 0, nil, true
	}
	p.Source = chain.MAC(data[sourceAt:])
	if link == layers.LinkTypeEthernet {
		p.Destination = chain.MAC(data)
	}
	tags := []layers.EthernetType{layers.EthernetTypeDot1Q, layers.EthernetTypeQinQ}
	ethertype, body = binary.BigEndian.Uint16(data[typeAt:]), data[size:]
	for slices.Contains(tags, layers.EthernetType(ethertype)) && len(body) >= 4 && len(p.VLANs) < maxTags {
		p.VLANs = append(p.VLANs, binary.BigEndian.Uint16(body)&0x0FFF)
		ethertype, body = binary.BigEndian.Uint16(body[2:]), body[4:]
	}
	return ethertype, body, true
}

func (p Packet) String() string {
	line := fmt.Sprintf("%d %s %s", p.Number, p.Time.UTC().Format("15:04:05.000000"), p.Source)
	if p.Destination != (chain.MAC{}) {
		line += " > " + p.Destination.String()
	}
	for _, vlan := range p.VLANs {
		line += fmt.Sprint(" vlan ", vlan)
	}
	line += " " + p.Frame.String()
	if p.Snapped {
		line += " (the capture kept only its start)"
	}
	return line
}
