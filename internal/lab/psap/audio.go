package psap

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"slices"
	"sync"
	"time"

	"github.com/zaf/g711"

	"github.com/emsvc/emsvc/internal/voip/audio"
)

const (
	packetTime    = 20 * time.Millisecond
	packetSamples = 160
	rtpHeaderSize = 12
	// maxHeard is how many samples a call records: ten minutes.
	maxHeard = 10 * 60 * 8000
)

// Reception holds statistics of the caller's RTP packets.
type Reception struct {
	Packets int
	Lost    int           // Lost is derived from the sequence numbers of each source.
	Sources int           // Sources is the number of SSRCs seen.
	Silence time.Duration // Silence is the longest time between two packets.
}

// audioStream is a call's RTP audio, in mu-law.
type audioStream struct {
	socket *net.UDPConn

	mu        sync.Mutex
	heard     []int16
	reception Reception
	sequences map[uint32]uint16 // by SSRC
	last      time.Time
	to        netip.AddrPort
}

func (p *PSAP) listenUDP() (socket *net.UDPConn, err error) {
	err = p.inside(func() (err error) {
		socket, err = net.ListenUDP("udp", &net.UDPAddr{IP: p.address.Addr().AsSlice()})
		return err
	})
	return socket, err
}

func (p *PSAP) openAudio() (_ *audioStream, err error) {
	l := &audioStream{sequences: map[uint32]uint16{}}
	l.socket, err = p.listenUDP()
	if err == nil {
		go l.listen()
	}
	return l, err
}

func (l *audioStream) close() { _ = l.socket.Close() } // A UDP socket has nothing to flush.

func (l *audioStream) localSDP() []byte {
	at := netip.MustParseAddrPort(l.socket.LocalAddr().String())
	return fmt.Appendf(nil, "v=0\r\no=psap 1 1 IN IP4 %s\r\ns=-\r\nc=IN IP4 %[1]s\r\nt=0 0\r\nm=audio %d RTP/AVP 0\r\n", at.Addr(), at.Port())
}

var audioAddress = regexp.MustCompile(`(?s)c=IN IP4 (\S+).*m=audio (\d+)`)

// setDestination directs the audio to the address in an SDP.
func (l *audioStream) setDestination(sdp []byte) error {
	to, err := netip.ParseAddrPort(string(audioAddress.Expand(nil, []byte("$1:$2"), sdp, audioAddress.FindSubmatchIndex(sdp))))
	if err != nil {
		return fmt.Errorf("no audio in the SDP: %w", err)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.to = to
	return nil
}

func (l *audioStream) destination() netip.AddrPort {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.to
}

// sendTone starts sending a tone to the address in an SDP, until the stream is closed.
func (l *audioStream) sendTone(sdp []byte, pitch float64) error {
	if err := l.setDestination(sdp); err != nil {
		return err
	}
	go func() {
		second := slices.Collect(slices.Chunk(audio.Tone(pitch, time.Second), packetSamples))
		for n, tick := 0, time.Tick(packetTime); ; n++ {
			packet := binary.BigEndian.AppendUint16([]byte{0x80, 0}, uint16(n))
			packet = append(binary.BigEndian.AppendUint32(packet, uint32(n*packetSamples)), "psap"...)
			for _, sample := range second[n%len(second)] {
				packet = append(packet, g711.EncodeUlawFrame(sample))
			}
			if _, err := l.socket.WriteToUDPAddrPort(packet, l.destination()); errors.Is(err, net.ErrClosed) {
				return
			}
			<-tick
		}
	}()
	return nil
}

func (l *audioStream) listen() {
	for packet := make([]byte, 2048); ; {
		n, err := l.socket.Read(packet)
		if err != nil {
			return
		}
		if n > rtpHeaderSize && packet[1]&0x7F == 0 {
			l.record(time.Now(), binary.BigEndian.Uint32(packet[8:]), binary.BigEndian.Uint16(packet[2:]), packet[rtpHeaderSize:n])
		}
	}
}

func (l *audioStream) record(now time.Time, source uint32, sequence uint16, payload []byte) {
	l.mu.Lock()
	defer l.mu.Unlock()
	r := &l.reception
	step := int16(1)
	if previous, known := l.sequences[source]; known {
		step = int16(sequence - previous)
	} else {
		r.Sources++
	}
	if r.Packets > 0 {
		r.Silence = max(r.Silence, now.Sub(l.last))
	}
	r.Packets, l.last = r.Packets+1, now
	if step < 0 {
		r.Lost-- // The packet was late, and was counted as lost.
		return
	}
	r.Lost, l.sequences[source] = r.Lost+max(0, int(step)-1), sequence
	for _, code := range payload[:min(len(payload), maxHeard-len(l.heard))] {
		l.heard = append(l.heard, g711.DecodeUlawFrame(code))
	}
}

// Heard returns the caller's audio so far.
func (c *Call) Heard() []int16 {
	c.audio.mu.Lock()
	defer c.audio.mu.Unlock()
	return slices.Clone(c.audio.heard)
}

// Reception returns the statistics of the caller's audio so far.
func (c *Call) Reception() Reception {
	c.audio.mu.Lock()
	defer c.audio.mu.Unlock()
	return c.audio.reception
}
