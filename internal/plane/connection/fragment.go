package connection

import "github.com/emsvc/emsvc/chain"

const (
	// MaxPacket is the longest media packet. One beyond [MaxMedia] takes several frames, and is lost with any of them.
	MaxPacket = 1500
	// A fragment's header holds the stream, the packet's number and the fragment's index.
	fragmentHeaderSize = 3
	fragmentSize       = MaxMedia + 1 - fragmentHeaderSize
	lastFragment       = 0x80
)

// fragments holds the number of the last packet that was fragmented, and the packet that is being reassembled.
type fragments struct {
	split        uint8
	packet, next uint8
	reassembled  []byte
}

// SendMedia sends one packet of a stream. It is never retransmitted.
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

// SealMedia builds in buffer the frame that [Conn.SendMedia] would queue, and returns it. The packet must be no longer
// than [MaxMedia].
func (c *Conn) SealMedia(buffer []byte, stream uint8, packet []byte) chain.Frame {
	return c.sealInto(buffer, recordMedia, []byte{stream}, packet)
}

// reassemble adds a fragment, and returns the packet if that is then complete.
func (f *fragments) reassemble(body []byte) (stream uint8, packet []byte, err error) {
	if len(body) < fragmentHeaderSize {
		return 0, nil, ErrMalformed
	}
	number, index, last := body[1], body[2]&^lastFragment, body[2]&lastFragment != 0
	if index == 0 {
		f.packet, f.next, f.reassembled = number, 0, nil
	}
	if number != f.packet || index != f.next || len(f.reassembled)+len(body)-fragmentHeaderSize > MaxPacket {
		return 0, nil, nil
	}
	f.reassembled, f.next = append(f.reassembled, body[fragmentHeaderSize:]...), index+1
	if last {
		packet, f.reassembled, f.next = f.reassembled, nil, 0
	}
	return body[0], packet, nil
}
