package vmtests

import (
	"bytes"
	"context"
	"encoding/binary"
	"sync"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/lab"
)

// air records the TID of each unencrypted up and down frame that any radio sends.
type air struct {
	mu   sync.Mutex
	tids map[chain.MAC]map[int]int // This counts frames by transmitter and TID.
}

// noTID stands for a frame without a QoS field.
const noTID = -1

func listenToAir(s *lab.Site) *air {
	h, a := s.Host("air"), &air{tids: map[chain.MAC]map[int]int{}}
	runOutside("ip", "link", "set", "hwsim0", "netns", h.Path(), "up")
	wire := must(h.Wire("hwsim0"))
	s.Defer(func() { _ = wire.Close() }) // A socket has nothing to flush.
	go func() {
		for {
			captured, err := wire.Capture(context.Background())
			if err != nil {
				return
			}
			radiotapSize := binary.LittleEndian.Uint16(captured.Frame[2:])
			a.note(captured.Frame[radiotapSize:])
		}
	}()
	return a
}

func (a *air) note(frame []byte) {
	// A search finds the EmSvc header even behind the headers of 802.11s and batman-adv.
	holds := func(kind chain.Kind) bool { return bytes.Contains(frame, []byte{0x88, 0xB5, 0x45, 1, byte(kind)}) }
	if !holds(chain.Up) && !holds(chain.Down) {
		return
	}
	const qosData, fourAddresses = 0x88, 0x03
	transmitter, qos, tid := chain.MAC(frame[10:]), 24, noTID
	if frame[1]&fourAddresses == fourAddresses {
		qos += len(transmitter)
	}
	if frame[0] == qosData {
		tid = int(frame[qos] & 0x0F)
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.tids[transmitter] == nil {
		a.tids[transmitter] = map[int]int{}
	}
	a.tids[transmitter][tid]++
}

// expectVoice checks that this many radios have sent EmSvc frames, and that every frame had the voice TID.
func (a *air) expectVoice(transmitters int) {
	a.mu.Lock()
	defer a.mu.Unlock()
	lab.Expect(len(a.tids) == transmitters, "%d radios were to send, but the frames by radio and TID are %v", transmitters, a.tids)
	for radio, tids := range a.tids {
		lab.Expect(len(tids) == 1 && tids[voicePriority] > 0, "the frames of %s by TID are %v", radio, tids)
	}
}
