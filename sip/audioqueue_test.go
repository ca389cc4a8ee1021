package sip

import (
	"slices"
	"testing"

	"github.com/emsvc/emsvc/internal/voip/codec"
)

func TestAudioQueueDropsTheOldestAndFillsLossWithSilence(t *testing.T) {
	r, encoder := audioReceiver{unread: make(chan []int16, 2)}, codec.NewEncoder()
	var packets [][]byte
	for _, level := range []int16{-8000, 8000, 8000, 8000} {
		packets = append(packets, encoder.Encode(codec.MuLaw, slices.Repeat([]int16{level}, 160)))
	}
	for _, i := range []int{0, 1, 3, 2} { // Packet 2 is late.
		r.Media(codec.AudioStream, packets[i])
	}
	if first := <-r.unread; len(first) != 160 || first[0] < 0 {
		t.Errorf("the oldest packet was kept: %d samples, starting with %d", len(first), first[0])
	}
	if second := <-r.unread; len(second) != 320 || second[159] != 0 || second[160] <= 0 {
		t.Errorf("the packet after the gap is %v", second)
	}
}
