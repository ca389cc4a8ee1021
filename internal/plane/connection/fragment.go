package connection

import "github.com/emsvc/emsvc/chain"

const (
	// MaxPacket is the longest media packet. One beyond [MaxMedia] takes several frames, and is lost with any of them.
	MaxPacket = 1500
	// After the stream, a fragment has its packet's number and its own index.
	fragmentFront = 3
	fragmentSize  = MaxMedia + 1 - fragmentFront
	lastFragment  = 0x80
)

// fragments is the packet that is being put together, and the number of the last that was split.
type fragments struct {
	split        uint8
	packet, next uint8
	gathered     []byte
}

// SendMedia sends one packet of a stream, once.
func (c *Conn) SendMedia(stream uint8, packet []byte) {
	if len(packet) <= MaxMedia {
		c.emit(c.chain, recordMedia, []byte{stream}, packet)
		return
	}
	c.fragments.split++
	for index := uint8(0); len(packet) > 0 && len(packet) <= MaxPacket; index++ {
		size, mark := min(len(packet), fragmentSize), index
		if size == len(packet) {
			mark |= lastFragment
		}
		c.emit(c.chain, recordFragment, []byte{stream, c.fragments.split, mark}, packet[:size])
		packet = packet[size:]
	}
}

// SealMedia returns at once the frame that [Conn.SendMedia] would send, in a buffer. The packet must be no longer than [MaxMedia].
func (c *Conn) SealMedia(buffer []byte, stream uint8, packet []byte) chain.Frame {
	return c.sealInto(buffer, recordMedia, []byte{stream}, packet)
}

// gather returns the packet that a fragment completes, if any.
func (f *fragments) gather(body []byte) (stream uint8, packet []byte, err error) {
	if len(body) < fragmentFront {
		return 0, nil, ErrMalformed
	}
	number, index, last := body[1], body[2]&^lastFragment, body[2]&lastFragment != 0
	if index == 0 {
		f.packet, f.next, f.gathered = number, 0, nil
	}
	if number != f.packet || index != f.next || len(f.gathered)+len(body)-fragmentFront > MaxPacket {
		return 0, nil, nil
	}
	if f.gathered, f.next = append(f.gathered, body[fragmentFront:]...), index+1; last {
		packet, f.gathered, f.next = f.gathered, nil, 0
	}
	return body[0], packet, nil
}
