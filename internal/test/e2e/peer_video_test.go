package e2e

import (
	"bytes"
	"math/rand/v2"
	"os"
	"slices"
	"testing"

	"github.com/pion/rtp"

	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/terminal"
)

const fragmentUnit, firstFragment, lastFragment = 28, 0x80, 0x40 // RFC 6184 §5.8

// film encodes a second of noise with x264, at 1 Mbit/s, and returns the file's path.
func (p *peering) film() string {
	noise := make([]byte, 25*176*144*3/2)
	_, _ = rand.NewChaCha8([32]byte{}).Read(noise) // it never fails
	p.caller.Write("noise.yuv", string(noise))
	run(p.t, p.caller, "x264 --quiet --profile baseline --preset ultrafast --slices 2 --bitrate 1000 --fps 25 --input-res 176x144 -o film.h264 noise.yuv")
	return p.caller.File("film.h264")
}

// nalUnits returns the NAL units of an H.264 file, without their start codes, which have three or four bytes.
func nalUnits(path string) (units [][]byte) {
	stream, err := os.ReadFile(path)
	lab.Must(err)
	for _, unit := range bytes.Split(stream, []byte{0, 0, 1})[1:] {
		units = append(units, bytes.TrimRight(unit, "\x00"))
	}
	return units
}

// fragments returns the RTP payloads of a NAL unit, for packets of at most 1200 bytes.
func fragments(unit []byte) (payloads [][]byte) {
	const room = 1200 - 12
	if len(unit) <= room {
		return [][]byte{unit}
	}
	for part := range slices.Chunk(unit[1:], room-2) {
		payloads = append(payloads, append([]byte{unit[0]&0xE0 | fragmentUnit, unit[0] & 0x1F}, part...))
	}
	payloads[0][1] |= firstFragment
	payloads[len(payloads)-1][1] |= lastFragment
	return payloads
}

func TestVideoArrivesByteForByteBothWays(t *testing.T) {
	t.Parallel()
	play(t, func(s *lab.Site) {
		c := s.Campus() // The video must also pass the relays' rate limits.
		p := &peering{Site: s, t: t, caller: c.Terminal, outside: c.Outside}
		film := p.film()
		recording := p.caller.File("seen.h264")
		far := p.farEnd("m=text 0 RTP/AVP 98\nm=video 7002 RTP/AVP 102\na=rtpmap:102 H264/90000\na=fmtp:102 packetization-mode=1;profile-level-id=42c00d")
		phone := p.dial("--video", film, "--record-video", recording)

		// The PSAP sends each unit back once it has it, and so at the film's pace.
		want := nalUnits(film)
		pictures := 0
		sequence := uint16(0)
		for i, unit := range want {
			var got []byte
			var packet rtp.Packet
			for whole := false; !whole; {
				packet = far.receive()
				switch b := packet.Payload; {
				case b[0]&0x1F != fragmentUnit:
					got, whole = b, true
				case b[1]&firstFragment != 0:
					got = append([]byte{b[0]&0xE0 | b[1]&0x1F}, b[2:]...)
				default:
					got = append(got, b[2:]...)
					whole = b[1]&lastFragment != 0
				}
			}
			lab.Expect(bytes.Equal(got, unit) && packet.PayloadType == 102, "unit %d has %d bytes, and came with %d as type %d", i, len(unit), len(got), packet.PayloadType)
			if packet.Marker {
				pictures++
			}
			for _, payload := range fragments(unit) {
				sequence++
				far.send(rtp.Header{PayloadType: 102, SequenceNumber: sequence, Timestamp: packet.Timestamp}, payload)
			}
		}
		lab.Expect(pictures == 25, "%d pictures were marked", pictures)
		lab.Expect(phone.Await(terminal.Answered).Video, "the caller is not told of video")
		s.Await("the caller has recorded the film", func() bool { return slices.EqualFunc(nalUnits(recording), want, bytes.Equal) })
	})
}
