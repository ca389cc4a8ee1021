package sip

import (
	"context"
	"encoding/json"
	"net"
	"net/netip"
	"slices"
	"sync"

	"github.com/emsvc/emsvc/internal/sys/dscp"
	"github.com/emsvc/emsvc/internal/util/nowait"
	"github.com/emsvc/emsvc/internal/voip/codec"
	"github.com/emsvc/emsvc/internal/voip/rtpbridge"
)

// maxUnreadPackets is 200 ms of audio in the usual packets of 20 ms. It absorbs a burst, and adds little delay.
const maxUnreadPackets = 10

// Audio is a [Media] for one voice call. It carries G.711 in RTP, or in SRTP if the route's [Profile] says so.
// Samples are mono, 16-bit and linear, at 8000 a second. It is safe for concurrent use.
type Audio struct {
	bridge *rtpbridge.Bridge
	unread chan []int16
	closed chan struct{}
	close  func()

	mu      sync.Mutex // guards encoder, and keeps packets in order
	encoder *codec.Encoder
}

// NewAudio opens an RTP and an RTCP port between 16384 and 32767, on a local address that may be unspecified.
// Its packets are marked for expedited forwarding (DSCP 46). Close it when the call has ended.
func NewAudio(listen netip.Addr) (*Audio, error) {
	a := &Audio{unread: make(chan []int16, maxUnreadPackets), closed: make(chan struct{}), encoder: codec.NewEncoder()}
	bridge, err := rtpbridge.New(rtpbridge.Config{
		Listen: listen, DSCP: dscp.Voice, Codecs: []codec.Codec{codec.MuLaw.Codec()}, Terminal: &audioReceiver{unread: a.unread},
	})
	if err != nil {
		return nil, err
	}
	a.bridge = bridge
	a.close = sync.OnceFunc(func() {
		close(a.closed)
		bridge.Close()
	})
	return a, nil
}

// NewLeg implements [Media].
func (a *Audio) NewLeg(options LegOptions) Leg { return a.bridge.NewLeg(rtpbridge.LegOptions(options)) }

// ResumeLeg implements [Media].
func (a *Audio) ResumeLeg(saved json.RawMessage, local netip.Addr) (Leg, error) {
	leg, err := a.bridge.ResumeLeg(saved, local)
	if err != nil {
		return nil, err
	}
	return leg, nil
}

// Write sends samples at once, in packets of at most 160. The caller sets the pace: write 160 samples every 20 ms.
// Write silence too, because the RTP timestamp advances only with the samples written (RFC 3550 §5.1).
// Samples are discarded until media has been negotiated, and while the peer has the call on hold.
// After Close, Write returns [net.ErrClosed].
func (a *Audio) Write(samples []int16) error {
	if a.isClosed() {
		return net.ErrClosed
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	for packet := range slices.Chunk(samples, codec.PacketSamples) {
		a.bridge.Up(codec.AudioStream, a.encoder.Encode(codec.MuLaw, packet))
	}
	return nil
}

// Read waits for the peer's next packet, which may be early media, and returns its samples. Up to a second of lost
// packets is replaced by silence at the start, and late packets are dropped. If more than ten packets are unread,
// the oldest is dropped. Read fails when ctx ends, and with [net.ErrClosed] after Close.
func (a *Audio) Read(ctx context.Context) ([]int16, error) {
	if a.isClosed() {
		return nil, net.ErrClosed
	}
	select {
	case samples := <-a.unread:
		return samples, nil
	case <-a.closed:
		return nil, net.ErrClosed
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// Close closes the ports, and ends any blocked Read. It does not hang up. It may be called again.
func (a *Audio) Close() error {
	a.close()
	return nil
}

func (a *Audio) isClosed() bool {
	select {
	case <-a.closed:
		return true
	default:
		return false
	}
}

// audioReceiver is the [rtpbridge.Terminal] of an [Audio]. Only the bridge's reading goroutine calls Media.
type audioReceiver struct {
	decoder codec.Decoder
	unread  chan []int16
}

func (r *audioReceiver) Media(_ uint8, packet []byte) {
	lost, samples := r.decoder.Decode(packet)
	if len(samples) == 0 {
		return
	}
	if lost > 0 {
		samples = append(make([]int16, lost, lost+len(samples)), samples...)
	}
	for !nowait.Send(r.unread, samples) {
		select {
		case <-r.unread:
		default:
		}
	}
}

func (*audioReceiver) Text(string)   {}
func (*audioReceiver) Key(byte)      {}
func (*audioReceiver) Changed()      {}
func (*audioReceiver) WantKeyFrame() {}
func (*audioReceiver) Stray()        {}
