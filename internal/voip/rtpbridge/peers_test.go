package rtpbridge

import (
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/emsvc/emsvc/internal/test/testenv"
)

func TestUntidySDPIsUnderstood(t *testing.T) {
	for name, edit := range map[string][]string{
		"fax beside the audio":       {"a=ptime:20\r\n", "m=image 4002 udptl t38\r\na=inactive\r\n"},
		"the address after the time": {"c=IN IP4 127.0.0.1\r\nt=0 0", "t=0 0\r\nc=IN IP4 127.0.0.1"},
		"no time":                    {"t=0 0\r\n", ""},
		"no name":                    {"s=-\r\n", ""},
		"an unknown bandwidth":       {"a=ptime:20", "b=YZ:64"},
		"an origin in words":         {"o=- 1 1", "o=Call Server 7f3a 1"},
		"bare line feeds":            {"\r\n", "\n"},
		"blank lines and spaces":     {"\r\n", " \r\n\r\n"},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, LegOptions{}, muLaw)
			body := strings.NewReplacer(edit...).Replace(string(r.sdp("m=audio PORT RTP/AVP 0", "a=ptime:20")))
			r.leg.Offer()
			testenv.Check(t, r.leg.Accept([]byte(body)))
			r.speak(muLaw, []byte{7})
			r.read()
			answer, err := r.leg.Answer([]byte(body))
			if err != nil || strings.Contains(body, "t38") && !strings.HasSuffix(string(answer), "m=image 0 udptl t38\r\n") {
				t.Errorf("answered %q, %v", answer, err)
			}
		})
	}
}

func TestAPSAPThatNamesAHostIsAnsweredWhereItSendsFrom(t *testing.T) {
	r := newRig(t, LegOptions{Sources: []netip.Prefix{netip.PrefixFrom(loopback, 32)}}, muLaw)
	r.agree("m=audio 4000 RTP/AVP 0", "c=IN IP4 media.test")
	r.sendFrom(r.psap, 0, packet(0, 1), passed(0, 0, 1))
	if !t.Failed() {
		r.speak(muLaw, []byte{7})
		r.read()
	}
}

// In 21 minutes the terminal's sequence numbers go nearly all the way round, and so look late.
func TestTheCallerIsHeardAfterALongHold(t *testing.T) {
	r := newRig(t, LegOptions{}, muLaw)
	r.agree("m=audio PORT RTP/AVP 0")
	r.speak(muLaw, []byte{1})
	before := r.read()
	const hold = 21 * time.Minute
	r.mu.Lock()
	r.leg.lines[0].sent.at = time.Now().Add(-hold)
	r.mu.Unlock()
	r.sent += uint16(hold / (20 * time.Millisecond))
	r.speak(muLaw, []byte{2})
	testenv.Check(t, r.psap.SetReadDeadline(time.Now().Add(2*time.Second)))
	if after := r.read(); after.SequenceNumber != before.SequenceNumber+1 {
		t.Errorf("%v came after %v", after, before)
	}
}

func TestAPSAPThatTakesOverWithSRTPCanOpenOurPackets(t *testing.T) {
	r := newRig(t, LegOptions{}, muLaw)
	offer := func(crypto string) key {
		answer, err := r.leg.Answer(r.sdp("m=audio PORT RTP/SAVP 0", crypto))
		testenv.Check(t, err)
		lines, err := parseSDP(answer)
		testenv.Check(t, err)
		return lines[0].keys[0]
	}
	if first := offer(theirKey); offer(theirKey) != first {
		t.Error("a refresh has changed our key")
	}
	r.mu.Lock()
	r.leg.lines[0].sent = sending{sequence: 1<<16 - 2, at: time.Now(), origin: 0xBAD}
	r.mu.Unlock()
	for range 3 { // Pass the roll-over, which the next PSAP does not know about.
		r.speak(muLaw, []byte{1})
	}
	if rollOvers, _ := r.leg.lines[0].out.context.ROC(0); rollOvers != 1 {
		t.Fatalf("%d roll-overs", rollOvers)
	}
	r.psap = listen(t, "127.0.0.1")
	var decrypting cipher
	decrypting.use(offer("a=crypto:" + newKey("1", offeredSuite).String()))
	r.speak(muLaw, []byte{2})
	_, err := decrypting.decrypt(r.readRaw(), false)
	testenv.Check(t, err)
}
