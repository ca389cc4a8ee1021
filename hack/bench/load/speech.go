package load

import (
	"encoding/binary"
	"math/rand/v2"
	"slices"
	"time"
)

const rtpHeader, samples = 12, 160

// rtpPacket is the packet that one G.711 stream reuses. Its samples begin with the time at which it was sent.
type rtpPacket [rtpHeader + samples]byte

func newRTPPacket() *rtpPacket {
	v := &rtpPacket{0: 0x80}
	binary.BigEndian.PutUint32(v[8:], rand.Uint32())
	return v
}

// next advances the sequence number and the timestamps, and returns the packet.
func (v *rtpPacket) next(now time.Time) []byte {
	binary.BigEndian.PutUint16(v[2:], binary.BigEndian.Uint16(v[2:])+1)
	binary.BigEndian.PutUint32(v[4:], binary.BigEndian.Uint32(v[4:])+samples)
	binary.BigEndian.PutUint64(v[rtpHeader:], uint64(now.UnixNano()))
	return v[:]
}

// Speech counts the audio packets that one endpoint has sent and received.
type Speech struct {
	Sent, Heard int
	// Sending is the CPU time of the system calls that sent them, including the kernel's work at the far end.
	Sending time.Duration
	// Delays has the delay of every seventh packet received, in milliseconds.
	Delays []float64
}

func (s *Speech) hear(packet []byte, at time.Time) {
	const oneIn, most = 7, 1 << 17
	if len(packet) != len(rtpPacket{}) || packet[1]&0x7F != 0 {
		return
	}
	s.Heard++
	if s.Heard%oneIn == 1 && len(s.Delays) < most {
		s.Delays = append(s.Delays, float64(at.UnixNano()-int64(binary.BigEndian.Uint64(packet[rtpHeader:])))/1e6)
	}
}

// take returns the statistics, and resets them.
func (s *Speech) take(from *socket) (taken Speech) {
	taken = *s
	taken.Sending = from.sending
	*s = Speech{}
	from.sending = 0
	return taken
}

// schedule spreads calls evenly over the slots.
type schedule[T comparable] struct {
	slots [slots][]T
	added int
}

func (s *schedule[T]) add(call T) (remove func()) {
	slot := &s.slots[s.added%slots]
	s.added++
	*slot = append(*slot, call)
	return func() { *slot = slices.DeleteFunc(*slot, func(other T) bool { return other == call }) }
}
