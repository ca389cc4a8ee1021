package e2e

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"net"
	"net/netip"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/pion/rtp"

	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/internal/test/testenv"
	"github.com/emsvc/emsvc/terminal"
)

// farEnd is a PSAP's text or video on port 7002. SIPp does its signalling.
type farEnd struct {
	socket *net.UDPConn
	pona   netip.AddrPort // pona is the source of the packets received.
}

func (p *peering) farEnd(mediaLines string) *farEnd {
	f := new(farEnd)
	lab.Must(p.outside.Do(func() (err error) {
		f.socket, err = net.ListenUDP("udp", &net.UDPAddr{Port: 7002})
		return err
	}))
	p.Defer(func() { _ = f.socket.Close() }) // A socket has nothing to flush.
	lab.Must(f.socket.SetReadBuffer(1 << 20))
	scenario := p.outside.Write("media.xml", peerFile("media.xml", mediaLines))
	p.awaitTCP(p.start(p.outside, "sipp", "-sf", scenario, "-t", "t1", "-i", "192.0.2.2", "-p", "5060", "-m", "1", "-nostdin"), "5060")
	return f
}

func (f *farEnd) receive() (packet rtp.Packet) {
	lab.Must(f.socket.SetReadDeadline(time.Now().Add(testenv.Timeout)))
	raw := make([]byte, 2048)
	n, from, err := f.socket.ReadFromUDPAddrPort(raw)
	lab.Must(err)
	lab.Must(packet.Unmarshal(raw[:n]))
	f.pona = from
	return packet
}

func (f *farEnd) send(h rtp.Header, payload []byte) {
	h.Version, h.SSRC = 2, 911
	raw, err := (&rtp.Packet{Header: h, Payload: payload}).Marshal()
	lab.Must(err)
	_, err = f.socket.WriteToUDPAddrPort(raw, f.pona)
	lab.Must(err)
}

func (p *peering) awaitText(phone *lab.Phone, want string) {
	var got string
	for len(got) < len(want) {
		got += phone.Await(terminal.Text).Text
	}
	lab.Expect(got == want, "the caller reads %q, not %q", got, want)
}

func TestRedundantTextSurvivesLossAndTsharkReadsIt(t *testing.T) {
	withPeers(t, func(p *peering) {
		tap := p.wiretap()
		far := p.farEnd("m=text 7002 RTP/AVP 100 98\na=rtpmap:100 red/1000\na=fmtp:100 98/98/98\na=rtpmap:98 t140/1000")
		p.startPONA(lab.Routing)
		phone := p.dial()
		lab.Expect(phone.Await(terminal.Answered).RealTimeText, "the call has no real-time text")
		far.receive()
		for _, keys := range []string{"Hilfe ", "火事\n"} {
			phone.Type(keys)
			p.Await("the text has come", func() bool { return bytes.Contains(far.receive().Payload, []byte(strings.TrimSpace(keys))) })
		}
		far.receive() // The text is repeated twice.
		far.receive()

		// Of four packets, the middle two are lost.
		pieces := []string{"", "", "Wo ", "sind ", "Sie", "?\u2028"}
		for _, n := range []int{2, 5} {
			var payload []byte
			for back := 2; back > 0; back-- {
				payload = binary.BigEndian.AppendUint32(payload, uint32((0x80|98)<<24|300*back<<10|len(pieces[n-back])))
			}
			far.send(rtp.Header{PayloadType: 100, SequenceNumber: uint16(n), Timestamp: uint32(300 * n)}, append(append(payload, 98), strings.Join(pieces[n-2:n+1], "")...))
		}
		p.awaitText(phone, "Wo sind Sie?\n")

		// A receiver may recognise a repeat by its timestamp (RFC 9071), so the timestamp must be exact.
		sent, times := map[int]string{}, map[string]int{}
		for _, packet := range tap.wiresharkFields("rtp.p_type", "rtp.timestamp", "rtp.timestamp-offset", "rtp.payload") {
			if packet["rtp.p_type"] != "100,98,98,98" {
				continue
			}
			now, _ := strconv.Atoi(packet["rtp.timestamp"])
			offsets := strings.Split(packet["rtp.timestamp-offset"]+",0", ",")
			blocks := strings.Split(packet["rtp.payload"], ",")[1:]
			lab.Expect(len(blocks) == 3, "tshark reads %v", packet)
			for i, block := range blocks {
				offset, _ := strconv.Atoi(offsets[i])
				text, _ := hex.DecodeString(block) // an empty one is "<MISSING>"
				times[string(text)]++
				if offset == 0 {
					sent[now] = string(text)
				}
				lab.Expect(len(text) == 0 || sent[now-offset] == string(text), "%q is repeated for the time %d, but sent were %v", text, now-offset, sent)
			}
		}
		lab.Expect(times["Hilfe "] == 3 && times["火事\u2028"] == 3, "the texts were sent so often: %v", times)
	})
}

func TestPlainTextGoesBothWays(t *testing.T) {
	withPeers(t, func(p *peering) {
		far := p.farEnd("m=text 7002 RTP/AVP 98\na=rtpmap:98 t140/1000")
		p.startPONA(lab.Routing)
		phone := p.dial()
		phone.Type("ayuda ñ\x7f\n")
		const want = "\uFEFFayuda ñ\b\u2028"
		var got string
		for len(got) < len(want) {
			packet := far.receive()
			lab.Expect(packet.PayloadType == 98, "the payload type is %d", packet.PayloadType)
			got += string(packet.Payload)
		}
		lab.Expect(got == want, "the PSAP reads %q", got)
		far.send(rtp.Header{PayloadType: 98, SequenceNumber: 1}, []byte("\uFEFF¿Dónde "))
		far.send(rtp.Header{PayloadType: 98, SequenceNumber: 3, Timestamp: 600}, []byte("usted?"))
		p.awaitText(phone, "¿Dónde \uFFFDusted?")
	})
}
