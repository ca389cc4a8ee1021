package call

import (
	"bytes"
	"strings"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/pona/binding"
	"github.com/emsvc/emsvc/internal/sys/poll"
	"github.com/emsvc/emsvc/locdb"
)

// receiveFrame takes an up frame, without the lock. It neither waits nor keeps the frame.
func (s *session) receiveFrame(f chain.Frame) {
	if s.tryLock() {
		s.runAndUnlock(func(now time.Time) { s.checkPath(now, f) })
	} else if s.hasRoom(maxQueuedPackets) {
		kept := cloneFrame(f)
		s.post(func(now time.Time) { s.checkPath(now, kept) })
	}
}

// checkPath has a frame screened first if it came by another chain than the proven one.
func (s *session) checkPath(now time.Time, f chain.Frame) {
	if bytes.Equal(f.Chain, s.conn.Chain()) {
		s.decrypt(now, f)
		return
	}
	s.screen(f, func(a arrival) {
		s.post(func(now time.Time) { s.decrypt(now, a.Frame) })
	})
}

// decrypt handles a frame's media at once. It posts a message to the mailbox,
// because this may be the frame loop, which the speech of all calls is waiting for.
func (s *session) decrypt(now time.Time, f chain.Frame) {
	buffer := poll.Borrow()
	defer buffer.Return()
	received, err := s.conn.ReceiveInto(buffer[:], now, f)
	if err != nil {
		s.countRefused(err)
		return
	} else if s.stopped {
		return
	}
	if m := received.Message; m != nil {
		received.Message = nil
		s.post(s.unlessStopped(func(now time.Time) { s.handleMessage(now, *m) }))
	}
	s.handle(now, received)
}

// handle acts on what one frame has brought.
func (s *session) handle(now time.Time, received connection.Received) {
	if s.isEnrolledRelay {
		s.Relays.Heard(s.conn)
	}
	if s.token != "" && (received.Restarted || !s.isOwner) {
		s.takeOwnership(now, received.Restarted)
	}
	if received.Moved {
		s.noteMove(now)
	}
	switch c := s.call; {
	case c == nil:
	case received.Restarted && s.token == "": // The terminal has lost its test call.
		c.endAndTellTerminal(connection.Lost)
	case received.Media != nil:
		c.receiveMedia(received.Stream, received.Media)
	}
	if received.Message != nil {
		s.handleMessage(now, *received.Message)
	}
}

func (s *session) handleMessage(now time.Time, m connection.Message) {
	isRequest := m.Type == connection.Call || m.Type == connection.Post
	if isRequest || m.Type == connection.Whereabouts {
		s.noteReportedLocation(m)
	}
	switch {
	case m.Type == connection.Report, m.Type == connection.Reported:
		s.isRelay = true
		s.Relays.HandleMessage(s.conn, m)
		s.isEnrolledRelay = s.Relays.Authentic(s.id)
	case m.Type == connection.AskServices:
		s.Relays.HandleMessage(s.conn, m)
	case m.Type == connection.AskRoom:
		s.offerSlot(m)
	case s.call != nil && s.call.id == m.CallID:
		s.call.handleMessage(now, m)
	case isRequest:
		s.handleRequest(now, m)
	default:
		s.handleStray(now, m)
	}
}

// handleRequest takes a new call or text. It replaces whatever call the terminal had before.
func (s *session) handleRequest(now time.Time, m connection.Message) {
	if s.hasEnded(m.CallID) { // The terminal has missed the end of this call.
		reason := connection.HungUp
		if m.Type == connection.Post {
			reason = connection.Delivered
		}
		s.sendEnd(m.CallID, reason)
		return
	}
	if s.call != nil {
		s.call.endAndTellTerminal(connection.HungUp)
	}
	s.enqueue(now, m)
}

// handleStray takes a message about a call that is not in progress here.
func (s *session) handleStray(now time.Time, m connection.Message) {
	isFree := s.call == nil || s.call.state == resuming
	switch {
	case m.Type == connection.Answer && isFree && !s.hasEnded(m.CallID):
		s.replaceLostCallback(now, m)
	case m.Type == connection.Answer, m.Type == connection.Ringing: // The callback has gone with its process.
		s.sendEnd(m.CallID, connection.Lost)
	case m.Type == connection.End && s.queuedCall != nil && s.queuedCall.id == m.CallID:
		s.setQueuedCall(nil)
	}
}

func (s *session) sendEnd(callID uint32, reason connection.Reason) {
	s.conn.Send(connection.Message{Type: connection.End, CallID: callID, Reason: reason})
}

func (s *session) noteReportedLocation(m connection.Message) {
	const maxID = 255 // This is LLDP's limit.
	clip := func(text string) string { return strings.ToValidUTF8(text[:min(len(text), maxID)], "") }
	reported := binding.ReportedLocation{
		Sighting: locdb.Sighting{
			BSSID:       clip(m.BSSID),
			Chassis:     clip(m.Chassis),
			ChassisPort: clip(m.ChassisPort),
			Address:     clip(m.Address),
			Phone:       locdb.Phone(m.Phone),
		},
		Position: m.Position,
	}
	if reported != s.reported {
		s.reported = reported
		s.noteNewLocation()
	}
}
