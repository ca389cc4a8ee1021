package rtpbridge

import (
	"bytes"
	"net/netip"
	"testing"

	"github.com/emsvc/emsvc/internal/test/testenv"
	"github.com/emsvc/emsvc/internal/voip/codec"
)

const (
	pcmu, pcma = "a=rtpmap:0 PCMU/8000", "a=rtpmap:8 PCMA/8000"
	languages  = "a=hlang-send:de-CH en\r\na=hlang-recv:de-CH en"
	theirKey   = "a=crypto:7 AES_CM_128_HMAC_SHA1_80 inline:PS1uQCVeeCFCanVmcjkpPywjNWhcYD0mXXtxaVBR|2^20"
)

func TestTheFirstOffer(t *testing.T) {
	keypad := "a=rtpmap:101 telephone-event/8000\r\na=fmtp:101 0-15\r\na=ptime:20\r\na=sendrecv"
	r := newRig(t, LegOptions{}, everything...)
	r.expectSDP(r.leg.Offer(), 1,
		"m=audio RTP/AVP 102 0 8 101", "a=rtpmap:102 opus/48000/2", "a=fmtp:102 useinbandfec=1", pcmu, pcma, keypad, languages,
		"m=text RTP/AVP 100 98", "a=rtpmap:100 red/1000", "a=fmtp:100 98/98/98", "a=rtpmap:98 t140/1000", "a=sendrecv", languages,
		"m=video RTP/AVP 102", "a=rtpmap:102 H264/90000", "a=fmtp:102 "+everything[3].Parameters, "a=sendrecv")
	r.expectSDP(r.NewLeg(LegOptions{Local: loopback, Plain: true, OfferSRTP: true, RequireSRTP: true}).Offer(), 1,
		"m=audio RTP/SAVP 0 8 101", pcmu, pcma, keypad, "a=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:")
}

func TestAnswersKeepTheOrderAndRaiseTheVersionOnlyForAChange(t *testing.T) {
	r := newRig(t, LegOptions{}, aLaw)
	answer := func(lines ...string) []byte {
		got, err := r.leg.Answer(r.sdp(lines...))
		testenv.Check(t, err)
		return got
	}
	for range 2 {
		r.expectSDP(answer("m=video 2 RTP/AVP 31", "m=audio 4000 RTP/AVP 18 0 8", "a=sendonly", "a=rtcp-mux", "a=hlang-send:fr en-GB"), 1,
			"m=video 0 RTP/AVP 31", "m=audio RTP/AVP 0", pcmu, "a=ptime:20", "a=recvonly", "a=rtcp-mux", "a=hlang-send:en", "a=hlang-recv:en")
	}
	for _, bad := range []string{"m=audio 0 RTP/AVP 0", "m=audio 4000 RTP/AVP 9", "m=audio 4000 RTP/SAVP 0", "m=audio 4000 UDP/TLS/RTP/SAVP 0", "m=video 4000 RTP/AVP 0", "junk"} {
		if _, err := r.leg.Answer(r.sdp(bad)); err == nil || r.CanAnswer(r.sdp(bad)) || !r.State().Held {
			t.Errorf("%s was taken, or changed something", bad)
		}
	}
	r.expectSDP(r.leg.Offer(), 2, "m=video 0 RTP/AVP 31", "m=audio RTP/AVP 0 8", pcmu, pcma, "a=ptime:20", "a=sendrecv", "a=rtcp-mux", "a=hlang-send:en", "a=hlang-recv:en")
}

func TestSRTPIsAnsweredAndNothingInTheClearIsHeard(t *testing.T) {
	r := newRig(t, LegOptions{}, muLaw)
	answer, err := r.leg.Answer(r.sdp("m=audio PORT RTP/SAVP 0", "a=crypto:1 F8_128_HMAC_SHA1_80 inline:AAAA", theirKey))
	testenv.Check(t, err)
	r.expectSDP(answer, 1, "m=audio RTP/SAVP 0", pcmu, "a=ptime:20", "a=sendrecv", "a=crypto:7 AES_CM_128_HMAC_SHA1_80 inline:")
	var decrypting, encrypting cipher
	decrypting.use(r.leg.lines[0].key)
	encrypting.use(r.leg.lines[0].remote.keys[0])
	speech := []byte("sixteen secret bytes")
	r.speak(muLaw, speech)
	encrypted := r.readRaw()
	if opened, err := decrypting.decrypt(encrypted, false); err != nil || !bytes.HasSuffix(opened, speech) || bytes.Contains(encrypted, speech) {
		t.Errorf("%x opened to %x, %v", encrypted, opened, err)
	}
	encrypted, err = encrypting.encrypt(packet(0, speech...), false)
	testenv.Check(t, err)
	r.sendFrom(r.psap, 0, packet(0, speech...), "stray")
	r.sendFrom(r.psap, 0, encrypted, passed(0, 0, speech...))
	r.sendFrom(r.psap, 0, encrypted, "stray")
}

func TestOwnAddressInSDP(t *testing.T) {
	for local, want := range map[string]string{"::1": "IP6 ::1", "fe80::1%eth0": "IP6 fe80::1", "::ffff:127.0.0.1": "IP4 127.0.0.1"} {
		if got := writeSDP(netip.MustParseAddr(local), netip.MustParseAddr(local), 1, 1, nil); bytes.Count(got, []byte("IN "+want+"\r\n")) != 2 {
			t.Errorf("%s: got %q", local, got)
		}
	}
}

// FuzzAnswer leaves the leg out of use, so that nothing is sent to the addresses that it makes up.
func FuzzAnswer(f *testing.F) {
	r := newRig(f, LegOptions{}, everything...)
	r.leg.Drop()
	f.Add(r.sdp("m=audio 4000 RTP/SAVP 0 8", "a=sendonly", theirKey, "a=rtcp:9"))
	f.Add(r.sdp("m=text 2 RTP/AVP 1 2", "a=rtpmap:1 red/1000", "a=rtpmap:2 t140/1000", "m=audio 4000/2 RTP/AVP 8", "c=IN IP6 ::1"))
	f.Add([]byte("v=0"))
	f.Fuzz(func(t *testing.T, offer []byte) {
		theirs, _ := parseSDP(offer)
		if answer, err := r.leg.Answer(offer); err == nil {
			if ours, err := parseSDP(answer); err != nil || len(ours) != len(theirs) {
				t.Errorf("answered %q: %v", answer, err)
			}
		}
	})
}

func FuzzPacket(f *testing.F) {
	r := newRig(f, LegOptions{}, everything...)
	r.agree("m=audio PORT RTP/AVP 8 101", "m=text PORT RTP/AVP 98", "a=rtpmap:98 t140/1000")
	f.Add(packet(101, 1), uint8(0))
	f.Add(packet(redundancyType, 0xE2, 0, 0, 9), uint8(1))
	f.Fuzz(func(t *testing.T, raw []byte, stream uint8) {
		r.Up(stream%codec.Streams, raw)
		r.receive(nil, stream%codec.Streams, raw, r.leg.lines[0].remote.address, false)
		if len(r.State().Codecs) != 2 {
			t.Error("a packet has changed what was agreed")
		}
	})
}
