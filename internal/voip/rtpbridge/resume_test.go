package rtpbridge

import (
	"bytes"
	"fmt"
	"testing"
	"time"

	"github.com/pion/rtp"

	"github.com/emsvc/emsvc/internal/test/testenv"
	"github.com/emsvc/emsvc/internal/voip/codec"
)

func TestSRTPGoesOnInAnotherProcessAfterRollingOver(t *testing.T) {
	for _, rollOvers := range []uint32{0, 1, 63} {
		old := newRig(t, LegOptions{}, muLaw)
		answer, err := old.leg.Answer(old.sdp("m=audio PORT RTP/SAVP 0", theirKey))
		testenv.Check(t, err)
		var decrypting, encrypting cipher
		decrypting.use(old.leg.lines[0].key)
		encrypting.use(old.leg.lines[0].remote.keys[0])
		old.speak(muLaw, []byte{1})
		before, saved, port := old.read(), old.leg.Save(), old.ports[0].number
		old.Abandon()

		r := newRig(t, LegOptions{}, muLaw)
		leg, err := r.ResumeLeg(saved, loopback)
		testenv.Check(t, err)
		leg.Use()
		r.psap = old.psap
		if r.ports[0].number != port || !bytes.Equal(leg.Description(), answer) {
			t.Fatalf("port %d is now %d, in\n%s", port, r.ports[0].number, leg.Description())
		}

		encrypting.context.SetROC(0, rollOvers)
		r.sendFrom(r.psap, 0, packet(0, make([]byte, 20)...), "stray")  // which must not end the search
		for _, sequence := range []uint16{1<<16 - 2, 1<<16 - 1, 0, 1} { // and over once more
			plain := codec.Append(nil, rtp.Header{SequenceNumber: sequence}, 0, []byte{7})
			encrypted, err := encrypting.encrypt(plain, false)
			testenv.Check(t, err)
			r.sendFrom(r.psap, 0, encrypted, fmt.Sprintf("0:%x", plain[1:]))
			r.sendFrom(r.psap, 0, encrypted, "stray")
		}

		r.speak(muLaw, []byte{2})
		opened, err := decrypting.decrypt(r.readRaw(), false)
		testenv.Check(t, err)
		if after, _ := codec.Parse(opened); after.SSRC == before.SSRC || !bytes.Equal(after.Payload, []byte{2}) {
			t.Errorf("%v came after %v", after, before)
		}
	}
}

func TestAnotherProcessCountsOnFromTheLast(t *testing.T) {
	now := time.Now()
	for first := range 1 << 16 {
		old, next := sending{}, sending{resumed: true}
		before := rtp.Header{SequenceNumber: uint16(first), Timestamp: 7}
		after := rtp.Header{SequenceNumber: uint16(first + 30), Timestamp: 7 + 30*160}
		if !old.renumber(now, &before, 8000) || !next.renumber(now, &after, 8000) {
			t.Fatalf("from %d, a first packet was refused", first)
		}
		nearRollOver := max(before.SequenceNumber, after.SequenceNumber) >= 1<<16-1000
		if int16(after.SequenceNumber-before.SequenceNumber) < 30 || after.Timestamp-before.Timestamp != 30*160 || nearRollOver {
			t.Fatalf("from %d, %+v came after %+v", first, after, before)
		}
	}
}

func TestTextCountsOnInAnotherProcess(t *testing.T) {
	old := newRig(t, LegOptions{}, muLaw, codec.Text)
	old.agree("m=audio PORT RTP/AVP 0", "m=text PORT RTP/AVP 98", "a=rtpmap:98 t140/1000")
	text := func() rtp.Packet {
		for {
			if p := old.read(); p.PayloadType == 98 {
				return p
			}
		}
	}
	text()
	old.Type("help")
	before, saved := text(), old.leg.Save()
	old.Abandon()

	leg, err := newRig(t, LegOptions{}, muLaw, codec.Text).ResumeLeg(saved, loopback)
	testenv.Check(t, err)
	leg.Use()
	after := text()
	for ; after.SSRC == before.SSRC; after = text() {
		before = after
	}
	const near = 4096 // more than the margins around a roll-over
	ahead, later := after.SequenceNumber-before.SequenceNumber, time.Duration(after.Timestamp-before.Timestamp)*time.Millisecond
	if ahead == 0 || ahead > near || later > testenv.Timeout {
		t.Errorf("%v came after %v", after, before)
	}
}
