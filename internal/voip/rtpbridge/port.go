package rtpbridge

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"

	"github.com/emsvc/emsvc/internal/sys/poll"
)

const (
	firstPort, lastPort = 16384, 32767
	portTries           = 200
	// maxPacket is Ethernet's MTU, which is more than any peer sends.
	maxPacket = 1500
)

// port is a stream's pair of sockets: an even port for RTP and the next for RTCP. Each both sends and receives (RFC
// 4961).
type port struct {
	number    uint16
	rtp, rtcp *poll.UDP
}

// port returns a stream's ports, and opens them if necessary.
func (b *Bridge) port(stream uint8) (_ *port, err error) {
	if b.ports[stream] != nil {
		return b.ports[stream], nil
	} else if b.closed {
		return nil, net.ErrClosed
	}
	for range portTries {
		err = b.open(stream, uint16(firstPort+rand.IntN(lastPort-firstPort+1))&^1)
		if err == nil {
			return b.ports[stream], nil
		}
	}
	return nil, fmt.Errorf("opening an RTP port: %w", err)
}

func (b *Bridge) open(stream uint8, number uint16) (err error) {
	p := &port{number: number}
	p.rtp, err = b.listen(stream, number, false)
	if err != nil {
		return err
	}
	p.rtcp, err = b.listen(stream, number+1, true)
	if err != nil {
		return errors.Join(err, p.rtp.Close())
	}
	b.ports[stream] = p
	return nil
}

func (b *Bridge) listen(stream uint8, number uint16, control bool) (*poll.UDP, error) {
	socket, err := poll.ListenUDP(netip.AddrPortFrom(b.config.Listen, number), b.config.DSCP)
	if err != nil {
		return nil, err
	}
	if err := b.loop.Watch(&socket.File, func() { b.read(stream, socket, control) }); err != nil {
		return nil, errors.Join(err, socket.Close())
	}
	return socket, nil
}

func (p *port) close() {
	if p != nil {
		_, _ = p.rtp.Close(), p.rtcp.Close() // A UDP socket has nothing to flush.
	}
}

// read handles one packet. It runs on the poll loop, which other calls may share.
func (b *Bridge) read(stream uint8, socket *poll.UDP, control bool) {
	defer b.confinePanic()
	in, out := poll.Borrow(), poll.Borrow()
	defer in.Return()
	defer out.Return()
	n, from, err := socket.ReadFrom(in[:maxPacket])
	if err != nil {
		return
	}
	if down, notify := b.receive(out[:0], stream, in[:n], from, control); down != nil {
		b.config.Terminal.Media(stream, down)
	} else if notify != nil {
		notify(b.config.Terminal)
	}
}
