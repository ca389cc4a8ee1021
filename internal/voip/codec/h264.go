package codec

import (
	"bytes"
	"encoding/hex"
	"errors"
	"math/rand/v2"
	"time"

	"github.com/pion/rtp"
	"github.com/pion/rtp/codecs"

	"github.com/emsvc/emsvc/internal/plane/connection"
)

const (
	videoRate, videoPayloadType = 90_000, 96
	rtpHeaderSize               = 12
	// maxUnit limits the size of a NAL unit that is being reassembled.
	maxUnit = 4 << 20

	unitSlice, unitKeySlice, unitSEI, unitSPS, unitDelimiter, unitFragment = 1, 5, 6, 7, 9, 28
)

// Video is H.264 (RFC 6184) of a profile and level, such as "42e01f".
func Video(profileLevel string) Codec {
	return Codec{VideoStream, videoPayloadType, H264, "packetization-mode=1;level-asymmetry-allowed=1;profile-level-id=" + profileLevel}
}

// Pictures splits an Annex B byte stream into access units, and returns its profile and level.
func Pictures(stream []byte) (pictures [][]byte, profileLevel string, err error) {
	startCode := []byte{0, 0, 1}
	if !bytes.HasPrefix(bytes.TrimPrefix(stream, []byte{0}), startCode) {
		return nil, "", errors.New("not raw H.264 (Annex B); `ffmpeg -i FILE -an -c:v libx264 -profile:v baseline OUT.h264` makes it")
	}
	start, hasSlice := 0, false
	for at := bytes.Index(stream, startCode); at >= 0 && at+len(startCode)+1 < len(stream); {
		unit := stream[at+len(startCode):]
		kind := unit[0] & 0x1F
		isSlice := kind == unitSlice || kind == unitKeySlice
		// A picture's first slice starts at macroblock 0, which is coded as a single 1 (H.264 §7.4.1.2.3).
		if hasSlice && (isSlice && unit[1]&0x80 != 0 || kind >= unitSEI && kind <= unitDelimiter) {
			pictures = append(pictures, bytes.TrimRight(stream[start:at], "\x00"))
			start, hasSlice = at, false
		}
		hasSlice = hasSlice || isSlice
		if kind == unitSPS && profileLevel == "" && len(unit) > 3 {
			profileLevel = hex.EncodeToString(unit[1:4])
		}
		next := bytes.Index(unit, startCode)
		at += len(startCode) + next
		if next < 0 {
			break
		}
	}
	if hasSlice {
		pictures = append(pictures, stream[start:])
	}
	if pictures == nil || profileLevel == "" {
		return nil, "", errors.New("holds no H.264 picture, or no sequence parameter set")
	}
	return pictures, profileLevel, nil
}

// VideoEncoder turns pictures into one RTP stream, of packets that each fit in a frame.
type VideoEncoder struct {
	payloader codecs.H264Payloader
	next      rtp.Header
	zero      uint32
}

// NewVideoEncoder starts a stream at random numbers.
func NewVideoEncoder() *VideoEncoder {
	return &VideoEncoder{
		payloader: codecs.H264Payloader{DisableStapA: true}, zero: rand.Uint32(),
		next: rtp.Header{SequenceNumber: uint16(rand.Uint32()), SSRC: rand.Uint32()},
	}
}

// Encode returns the packets of an access unit that is to be shown at a time.
func (e *VideoEncoder) Encode(picture []byte, at time.Duration) (packets [][]byte) {
	payloads := e.payloader.Payload(uint16(connection.MaxMedia-rtpHeaderSize), picture)
	for i, payload := range payloads {
		e.next.Marker, e.next.Timestamp = i == len(payloads)-1, e.zero+uint32(at.Microseconds()*videoRate/1e6)
		packets = append(packets, Append(nil, e.next, videoPayloadType, payload))
		e.next.SequenceNumber++
	}
	return packets
}

// VideoDecoder turns RTP into an Annex B byte stream. It leaves out a NAL unit that lacks a part.
type VideoDecoder struct {
	unpacker codecs.H264Packet
	next     uint16
	size     int // of the unit so far; 0 between units
}

// Decode returns the NAL units that a packet completes.
func (d *VideoDecoder) Decode(raw []byte) []byte {
	packet, ok := Parse(raw)
	if !ok || len(packet.Payload) < 2 {
		return nil
	}
	const firstFragment = 0x80
	continues := packet.Payload[0]&0x1F == unitFragment && packet.Payload[1]&firstFragment == 0
	if !continues || packet.SequenceNumber != d.next || d.size > maxUnit {
		d.unpacker, d.size = codecs.H264Packet{}, 0
	}
	d.next = packet.SequenceNumber + 1
	if continues && d.size == 0 {
		return nil
	}
	units, err := d.unpacker.Unmarshal(packet.Payload)
	d.size += len(packet.Payload)
	if err != nil || len(units) > 0 {
		d.size = 0
	}
	return units
}
