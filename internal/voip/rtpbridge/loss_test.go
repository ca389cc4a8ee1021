package rtpbridge

import (
	"testing"

	"github.com/pion/rtp"
)

func TestLossOverlooksWrapsReorderingAndRestarts(t *testing.T) {
	var meter lossMeter
	for _, number := range []uint16{65534, 65535, 1, 0, 4, 20000, 20001} {
		meter.record(rtp.Header{SequenceNumber: number})
	}
	if got := meter.loss(); got != (Loss{Received: 7, Lost: 2}) {
		t.Errorf("got %+v", got)
	}
}
