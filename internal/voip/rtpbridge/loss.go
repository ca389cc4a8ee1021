package rtpbridge

import "github.com/pion/rtp"

// Loss counts one direction's audio packets, over all of its sources.
type Loss struct{ Received, Lost uint64 }

type lossMeter struct {
	received, expected uint64
	ssrc               uint32
	highest            uint16
}

func (m *lossMeter) record(h rtp.Header) {
	const maxDropout = 3000 // A longer jump means that the sender has restarted (RFC 3550 appendix A.1).
	switch step := int(int16(h.SequenceNumber - m.highest)); {
	case m.received == 0, h.SSRC != m.ssrc, step > maxDropout, step < -maxDropout:
		m.ssrc, m.highest, m.expected = h.SSRC, h.SequenceNumber, m.expected+1
	case step > 0:
		m.highest, m.expected = h.SequenceNumber, m.expected+uint64(step)
	}
	m.received++
}

func (m *lossMeter) loss() Loss { return Loss{m.received, m.expected - min(m.expected, m.received)} }

// Loss returns the audio packet counts from the terminal (up) and from the PSAP (down).
func (b *Bridge) Loss() (up, down Loss) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.up.loss(), b.down.loss()
}
