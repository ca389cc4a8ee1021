package load

import (
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/sys/ether"
)

// Terminal is one simulated caller. It dials 112, and answers callbacks at once.
type Terminal struct {
	MAC chain.MAC

	swarm       *Swarm
	port        *port
	conn        *connection.Conn
	callID      uint32
	rtpPacket   *rtpPacket
	stopTalking func() // This is set during an answered call.
	endWait     func() // This is set while the terminal waits for an answer.
	progress    Progress
}

// Progress is the state of a terminal's latest call or callback. The times of received messages are the kernel's
// timestamps.
type Progress struct {
	Dialled, Proceeding, Waited, Answered, Ended time.Time
	CalledBack                                   bool
	Status                                       connection.State
	Reason                                       connection.Reason
}

// Progress returns the state of the terminal's latest call or callback.
func (t *Terminal) Progress() Progress {
	t.swarm.mu.Lock()
	defer t.swarm.mu.Unlock()
	return t.progress
}

func (t *Terminal) queue(f chain.Frame) {
	t.swarm.queue(t.port, ether.Frame{Destination: t.port.nextHop, Source: t.MAC, Frame: f})
}

func (t *Terminal) flush(now time.Time) {
	for _, f := range t.conn.Flush(now) {
		t.queue(f)
	}
	if t.conn.Pending() {
		t.swarm.pending[t] = struct{}{}
	} else {
		delete(t.swarm.pending, t)
	}
}

func (t *Terminal) handle(at time.Time, m connection.Message) {
	switch {
	case m.Type == connection.Callback:
		t.callID, t.progress = m.CallID, Progress{CalledBack: true}
		t.conn.Send(connection.Message{Type: connection.Answer, CallID: t.callID, Formats: formats})
		t.answer(at)
	case m.CallID != t.callID || !t.progress.Ended.IsZero():
	case m.Type == connection.Proceeding:
		t.progress.Proceeding = at
	case m.Type == connection.Status:
		t.progress.Status = m.State
		if m.State == connection.Waiting {
			t.progress.Waited = at
		}
	case m.Type == connection.Answer:
		t.answer(at)
	case m.Type == connection.End:
		t.end(at, m.Reason)
	}
}

func (t *Terminal) stopWaiting() {
	if t.endWait != nil {
		t.endWait()
		t.endWait = nil
	}
}

func (t *Terminal) answer(at time.Time) {
	t.stopWaiting()
	t.progress.Answered = at
	if t.stopTalking == nil {
		t.rtpPacket = newRTPPacket()
		t.stopTalking = t.swarm.talkers.add(t)
	}
}

func (t *Terminal) end(at time.Time, why connection.Reason) {
	t.stopWaiting()
	if t.progress.Ended.IsZero() {
		t.progress.Ended, t.progress.Reason = at, why
	}
	if t.stopTalking != nil {
		t.stopTalking()
		t.rtpPacket, t.stopTalking = nil, nil
	}
}
