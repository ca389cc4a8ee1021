package ponatest

import (
	"sync"
	"time"

	"github.com/emsvc/emsvc/internal/voip/codec"
	"github.com/emsvc/emsvc/internal/voip/rtpbridge"
	"github.com/emsvc/emsvc/sip"
)

// mediaSession stands for a call's RTP sockets. The PSAP's lock guards it.
type mediaSession struct {
	// The simulated PSAP exchanges no SDP, so it never asks for a leg.
	sip.Media
	process  *process
	terminal rtpbridge.Terminal

	call         *Call // nil until the call is answered
	codecs       []codec.Codec
	realTimeText bool
	closed       bool
	heard        time.Time
	up, down     rtpbridge.Loss
}

func (m *mediaSession) mu() *sync.Mutex { return &m.process.machine.site.PSAP.mu }

// connected reports whether RTP flows between this session and the PSAP. It needs the lock.
func (m *mediaSession) connected() bool {
	return m.call != nil && m.call.media == m && !m.call.over && !m.closed && !m.process.dead.Load()
}

// receive reports whether a packet from the PSAP arrives.
func (m *mediaSession) receive() bool {
	return locked(m.mu(), func() bool {
		if m.connected() {
			m.heard = time.Now()
			m.down.Received++
		}
		return m.connected()
	})
}

func (m *mediaSession) Up(uint8, []byte) bool {
	faults := &m.process.machine.Faults
	faults.panicIf(&faults.PanicInMedia)
	m.send(func() {
		m.call.heard++
		m.up.Received++
	})
	return true
}

func (m *mediaSession) Type(text string) bool {
	m.send(func() { m.call.received = append(m.call.received, text) })
	return true
}

func (m *mediaSession) Press(digits string) { m.Type(digits) }

func (m *mediaSession) send(arrive func()) {
	m.mu().Lock()
	defer m.mu().Unlock()
	if m.connected() {
		arrive()
	}
}

func (m *mediaSession) SetCodecs(codecs []codec.Codec) {
	m.mu().Lock()
	defer m.mu().Unlock()
	m.codecs = codecs
}

func (m *mediaSession) State() rtpbridge.State {
	return locked(m.mu(), func() rtpbridge.State { return rtpbridge.State{Codecs: m.codecs, Held: m.call != nil && m.call.held} })
}

func (m *mediaSession) Loss() (up, down rtpbridge.Loss) {
	m.mu().Lock()
	defer m.mu().Unlock()
	return m.up, m.down
}

func (m *mediaSession) Close() {
	m.mu().Lock()
	defer m.mu().Unlock()
	m.closed = true
}

func (m *mediaSession) Abandon()              { m.Close() }
func (m *mediaSession) CanAnswer([]byte) bool { return true }
func (m *mediaSession) HasText() bool         { return locked(m.mu(), func() bool { return m.realTimeText }) }
func (m *mediaSession) Heard() time.Time      { return locked(m.mu(), func() time.Time { return m.heard }) }
