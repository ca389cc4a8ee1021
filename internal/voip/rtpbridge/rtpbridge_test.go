package rtpbridge

import (
	"bytes"
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/pion/rtp"

	"github.com/emsvc/emsvc/internal/test/testenv"
	"github.com/emsvc/emsvc/internal/voip/audio"
	"github.com/emsvc/emsvc/internal/voip/codec"
)

var (
	loopback     = netip.MustParseAddr("127.0.0.1")
	muLaw, aLaw  = codec.MuLaw.Codec(), codec.ALaw.Codec()
	opus         = codec.Codec{PayloadType: 111, Encoding: "opus/48000/2", Parameters: "useinbandfec=1"}
	everything   = []codec.Codec{opus, muLaw, codec.Text, codec.Video("42e01f")}
	changingText = regexp.MustCompile(`(m=\w+) [1-9]\d*|(inline:)\S+`)
)

// rig is a bridge with one leg in use, between a test that plays the terminal and a socket that plays the PSAP.
type rig struct {
	testing.TB
	*Bridge
	leg  *Leg
	psap *net.UDPConn
	down chan string
	sent uint16
}

func (r *rig) Media(stream uint8, packet []byte) { r.down <- fmt.Sprintf("%d:%x", stream, packet[1:]) }
func (r *rig) Text(text string)                  { r.down <- text }
func (r *rig) Key(digit byte)                    { r.down <- "key " + string(digit) }
func (r *rig) WantKeyFrame()                     { r.down <- "key frame" }
func (r *rig) Stray()                            { r.down <- "stray" }
func (*rig) Changed()                            {}

func listen(t testing.TB, address string) *net.UDPConn {
	conn, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.MustParseAddrPort(address+":0")))
	testenv.Check(t, err)
	t.Cleanup(func() { conn.Close() })
	testenv.Check(t, conn.SetDeadline(time.Now().Add(testenv.Timeout)))
	return conn
}

func newRig(t testing.TB, options LegOptions, codecs ...codec.Codec) *rig {
	r := &rig{TB: t, psap: listen(t, "127.0.0.1"), down: make(chan string, 64)}
	var err error
	r.Bridge, err = New(Config{Listen: loopback, Codecs: codecs, Languages: []string{"de-CH", "en"}, Terminal: r})
	testenv.Check(t, err)
	t.Cleanup(r.Close)
	options.Local = loopback
	r.leg = r.NewLeg(options)
	r.leg.Use()
	return r
}

// sdp is the PSAP's, with its port for PORT.
func (r *rig) sdp(lines ...string) []byte {
	text := "v=0\r\no=- 1 1 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\n" + strings.Join(lines, "\r\n") + "\r\n"
	return []byte(strings.ReplaceAll(text, "PORT", fmt.Sprint(r.psap.LocalAddr().(*net.UDPAddr).Port)))
}

func (r *rig) agree(lines ...string) {
	r.Helper()
	r.leg.Offer()
	testenv.Check(r, r.leg.Accept(r.sdp(lines...)))
}

func (r *rig) expectSDP(got []byte, version int, lines ...string) {
	r.Helper()
	head, rest, _ := strings.Cut(changingText.ReplaceAllString(string(got), "$1$2"), "t=0 0\r\n")
	if want := strings.Join(lines, "\r\n") + "\r\n"; rest != want || !strings.Contains(head, fmt.Sprintf(" %d IN IP4 127.0.0.1", version)) {
		r.Errorf("got\n%swant version %d and\n%s", got, version, want)
	}
}

func (r *rig) speak(c codec.Codec, payload []byte) {
	r.Helper()
	r.sent++
	if !r.Up(c.Stream, codec.Append(nil, rtp.Header{SequenceNumber: r.sent, Timestamp: 160 * uint32(r.sent), SSRC: 5}, c.PayloadType, payload)) {
		r.Fatal("the packet was refused")
	}
}

func (r *rig) readRaw() []byte {
	r.Helper()
	buffer := make([]byte, maxPacket)
	n, err := r.psap.Read(buffer)
	testenv.Check(r, err)
	return buffer[:n]
}

func (r *rig) read() (p rtp.Packet) {
	r.Helper()
	testenv.Check(r, p.Unmarshal(r.readRaw()))
	return p
}

func (r *rig) sendFrom(conn *net.UDPConn, stream uint8, packet []byte, want string) {
	r.Helper()
	_, err := conn.WriteToUDPAddrPort(packet, netip.AddrPortFrom(loopback, r.ports[stream].number))
	testenv.Check(r, err)
	select {
	case got := <-r.down:
		if got != want {
			r.Errorf("the terminal got %q, want %q", got, want)
		}
	case <-time.After(testenv.Timeout):
		r.Fatalf("the terminal never got %q", want)
	}
}

func packet(payloadType uint8, payload ...byte) []byte {
	return codec.Append(nil, rtp.Header{}, payloadType, payload)
}

func passed(stream, payloadType uint8, payload ...byte) string {
	return fmt.Sprintf("%d:%x", stream, packet(payloadType, payload...)[1:])
}

func TestLawsAreConvertedAndHoldIsKept(t *testing.T) {
	const loudMu, loudA = 0x80, 0xAA
	r := newRig(t, LegOptions{}, muLaw)
	r.speak(muLaw, []byte{1}) // before the answer
	r.agree("m=audio PORT RTP/AVP 8", "a=sendonly")
	r.speak(muLaw, []byte{2})
	if !r.State().Held {
		t.Error("not on hold")
	}
	r.agree("m=audio PORT RTP/AVP 8")
	r.speak(muLaw, []byte{loudMu})
	first := r.read()
	r.sent++ // lost on the way
	r.speak(muLaw, []byte{loudMu})
	if second := r.read(); first.PayloadType != 8 || !bytes.Equal(first.Payload, []byte{loudA}) || second.SequenceNumber != first.SequenceNumber+2 {
		t.Errorf("the PSAP got %v and %v", first, second)
	}
	r.sendFrom(r.psap, 0, packet(8, loudA), passed(0, 0, loudMu))
	if r.Up(0, []byte("not RTP")) || r.Up(0, packet(9, 1)) || r.State().Held {
		t.Error("a bad packet was taken, or the hold has stayed")
	}
}

func TestACodecThatBothHaveIsPassedThrough(t *testing.T) {
	r := newRig(t, LegOptions{}, everything...)
	r.agree("m=audio PORT RTP/AVP 97 0", "a=rtpmap:97 OPUS/48000/2", "m=video PORT RTP/AVP 102", "a=rtpmap:102 H264/90000", "a=fmtp:102 packetization-mode=1")
	if got := fmt.Sprint(r.State().Codecs); got != "[{0 111 opus/48000/2 } {2 96 H264/90000 packetization-mode=1}]" {
		t.Errorf("agreed on %s", got)
	}
	for payloadType, c := range map[uint8]codec.Codec{97: opus, 102: everything[3]} {
		r.speak(c, []byte{1, 2})
		if r.read().PayloadType != payloadType {
			t.Errorf("%s went under another number", c.Encoding)
		}
		r.sendFrom(r.psap, c.Stream, packet(102, 3, 4), passed(c.Stream, c.PayloadType, 3, 4))
	}
	r.sendFrom(r.psap, codec.VideoStream, []byte{0x81, 206, 0, 2, 11: 1}, "key frame")
}

func TestRTPFromAThirdAddressIsNotHeard(t *testing.T) {
	r := newRig(t, LegOptions{Sources: []netip.Prefix{netip.MustParsePrefix("127.0.0.2/32")}}, muLaw)
	r.agree("m=audio PORT RTP/AVP 0")
	third, proxy, otherPort := listen(t, "127.0.0.3"), listen(t, "127.0.0.2"), listen(t, "127.0.0.1")
	for _, step := range []struct {
		from     *net.UDPConn
		accepted bool
	}{{third, false}, {proxy, true}, {otherPort, true}, {proxy, false}, {r.psap, true}, {otherPort, false}, {third, false}} {
		want := "stray"
		if step.accepted {
			want = passed(0, 0, 1)
		}
		r.sendFrom(step.from, 0, packet(0, 1), want)
	}
	for _, bad := range [][]byte{{}, {0x80}, packet(77, 1), {0x8F, 0, 11: 0}, {0x80, 200, 9, 9}} {
		r.sendFrom(r.psap, 0, bad, "stray")
	}
	r.sendFrom(r.psap, 0, packet(0, 1), passed(0, 0, 1))
}

func TestAPSAPBehindANATIsAnsweredWhereItSendsFrom(t *testing.T) {
	r := newRig(t, LegOptions{Sources: []netip.Prefix{netip.PrefixFrom(loopback, 32)}}, muLaw)
	r.agree("m=audio 4000 RTP/AVP 0", "c=IN IP4 10.0.0.1")
	r.sendFrom(r.psap, 0, packet(0, 1), passed(0, 0, 1))
	r.speak(muLaw, []byte{7})
	if r.read().Payload[0] != 7 {
		t.Error("it got something else")
	}
}

func TestKeysGoAsEventsOrAsTones(t *testing.T) {
	silence := bytes.Repeat([]byte{0xFF}, 160)
	r := newRig(t, LegOptions{}, muLaw)
	r.agree("m=audio PORT RTP/AVP 0 96", "a=rtpmap:96 telephone-event/8000")
	r.Press("x#")
	var got string
	for range 9 {
		r.speak(muLaw, silence)
		p := r.read()
		got += fmt.Sprintf("%d:%x ", p.PayloadType, p.Payload[:4])
	}
	if want := "96:0b0a00a0 96:0b0a0140 96:0b0a01e0 96:0b0a0280 96:0b0a0320 96:0b8a0320 96:0b8a0320 96:0b8a0320 0:ffffffff "; got != want {
		t.Errorf("got %s", got)
	}
	r.sendFrom(r.psap, 0, packet(101, 5, 10, 0, 160), "key 5")

	r = newRig(t, LegOptions{}, muLaw)
	r.agree("m=audio PORT RTP/AVP 0")
	r.Press("5")
	r.speak(muLaw, silence)
	_, samples := new(codec.Decoder).Decode(r.readRaw())
	if low, high := audio.Share(samples, 770), audio.Share(samples, 1336); low < 0.4 || high < 0.4 {
		t.Errorf("%.2f of the tone is at 770 Hz, and %.2f at 1336", low, high)
	}
}

func TestTextWithAndWithoutRedundancy(t *testing.T) {
	for want, answer := range map[string][]string{
		"\xe0\x00\x00\x00\xe0\x00\x00\x00\x60\uFEFF": {"m=text PORT RTP/AVP 99 96", "a=rtpmap:99 red/1000", "a=fmtp:99 96/96/96", "a=rtpmap:96 t140/1000"},
		"\uFEFF": {"m=text PORT RTP/AVP 96", "a=rtpmap:96 T140/1000"},
	} {
		r := newRig(t, LegOptions{}, muLaw, codec.Text)
		r.agree(answer...)
		if got := r.read(); string(got.Payload) != want || !got.Marker {
			t.Errorf("got %v: %q", got, got.Payload)
		}
		r.Type("hi\n")
		if !strings.HasSuffix(string(r.read().Payload), "hi\u2028") {
			t.Error("the text has changed")
		}
		r.sendFrom(r.psap, codec.TextStream, packet(textType, 'o', 'k'), "ok")
	}
}
