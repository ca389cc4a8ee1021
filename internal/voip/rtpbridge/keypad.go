package rtpbridge

import (
	"encoding/binary"
	"math"
	"strings"

	"github.com/pion/rtp"

	"github.com/emsvc/emsvc/internal/voip/codec"
)

const (
	// keys lists the DTMF digits in the order of their event codes (RFC 4733 §3.2).
	keys    = "0123456789*#ABCD"
	maxKeys = 64
	// Each digit replaces this many of the terminal's packets: its tone, its end packets, and a pause.
	tonePackets, endPackets, pausePackets = 5, 3, 2

	eventEnd, eventVolume = 0x80, 10
)

// keypad sends DTMF digits instead of the caller's audio. The caller's packets provide the timing.
type keypad struct {
	waiting  []byte
	step     int
	start    uint32
	duration uint16
}

// Press queues DTMF digits. It ignores other characters, and any digits beyond 64 in the queue.
func (b *Bridge) Press(digits string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, digit := range []byte(strings.ToUpper(digits)) {
		if strings.IndexByte(keys, digit) >= 0 && len(b.keypad.waiting) < maxKeys {
			b.keypad.waiting = append(b.keypad.waiting, digit)
		}
	}
}

// press returns the payload to send for one of the caller's packets: an RFC 4733 event, an in-band tone, or the speech.
func (k *keypad) press(l *line, h *rtp.Header, audio codec.Codec, speech []byte) (payloadType uint8, payload []byte) {
	if len(k.waiting) == 0 {
		return audio.PayloadType, speech
	}
	digit, step := k.waiting[0], k.step
	k.step++
	if k.step == tonePackets+endPackets+pausePackets {
		k.waiting, k.step = k.waiting[1:], 0
	}
	if step == 0 {
		k.start = h.Timestamp
	}
	event, agreed := l.auxiliary(events)
	law, isLaw := audio.Law()
	switch {
	case agreed && step < tonePackets+endPackets:
		flags := byte(eventVolume)
		if step < tonePackets {
			k.duration = uint16(h.Timestamp - k.start + uint32(l.clockRate()/50))
		} else {
			flags |= eventEnd
		}
		h.Marker, h.Timestamp = step == 0, k.start
		return event.PayloadType, binary.BigEndian.AppendUint16([]byte{byte(strings.IndexByte(keys, digit)), flags}, k.duration)
	case !agreed && isLaw && step < tonePackets:
		return audio.PayloadType, law.Encode(tone(digit, h.Timestamp-k.start, len(speech)))
	}
	return audio.PayloadType, speech
}

// tone returns the in-band DTMF tone of a digit (ITU-T Q.23), starting at sample number from.
func tone(digit byte, from uint32, length int) []int16 {
	const amplitude = 7000
	at := strings.IndexByte("123A456B789C*0#D", digit)
	low, high := [...]float64{697, 770, 852, 941}[at/4], [...]float64{1209, 1336, 1477, 1633}[at%4]
	samples := make([]int16, length)
	for i := range samples {
		t := 2 * math.Pi * float64(from+uint32(i)) / codec.Rate
		samples[i] = int16(amplitude * (math.Sin(low*t) + math.Sin(high*t)))
	}
	return samples
}

// takeKey returns the digit of a telephone event from the PSAP. It returns each digit once, however many packets carry
// it.
func (l *line) takeKey(p rtp.Packet) (digit byte, ok bool) {
	if len(p.Payload) < 4 || int(p.Payload[0]) >= len(keys) || p.Timestamp+1 == l.lastKey {
		return 0, false
	}
	l.lastKey = p.Timestamp + 1 // Adding one lets zero mean none.
	return keys[p.Payload[0]], true
}
