package pona

import (
	"bytes"
	"sync"
	"sync/atomic"
	"time"

	"github.com/emsvc/emsvc/callback"
	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/sys/poll"
)

const (
	// callSilence is how long a call waits for a terminal that has vanished.
	callSilence = 30 * time.Second
	// idleAfter is when a silent connection leaves memory. Its binding stays.
	idleAfter     = 60 * time.Second
	watchInterval = 250 * time.Millisecond
	// Calls are watched at multiples of watchGrid, so that many share one wake-up.
	watchGrid = watchInterval / 5
	// Each new chain gets a budget of its own in the relays, so only so many are admitted.
	moveBurst, moveInterval = 16, 500 * time.Millisecond
)

var watchEpoch = time.Now()

// peer is the other end of one connection: a terminal, or a relay's daemon.
type peer struct {
	pona     *PONA
	entrance entrance // where it first came in

	backlog backlog
	inCall  atomic.Bool // for those who cannot wait for the lock
	// shed is when we last threw a frame of its away unread.
	shed atomic.Pointer[time.Time]

	mu      sync.Mutex
	conn    *connection.Conn
	timer   *time.Timer
	wakeAt  time.Time
	busy    time.Time // when it last had a call, or came into memory
	stopped bool
	settled time.Time // when it has made up for its moves

	// What its binding has.
	token       string // empty until it has called
	expires     time.Time
	loan        callback.Loan
	caller      connection.Message // what it last called with
	said        whereabouts
	holds       bool // and no other PONA
	term, stamp int64
	ended       *uint32   // the id of its last call, if that is over for good
	lastRecord  string    // the ID of its last real call
	inherited   *keptCall // from another process, until it has been picked up

	seeking    seeking
	deliveries []chan struct{} // closed when it has acknowledged all that was sent
	call       *call
	waiting    *waiting
	reports    reports
}

func newPeer(p *PONA, conn *connection.Conn, from entrance) *peer {
	return &peer{pona: p, entrance: from, conn: conn, busy: time.Now()}
}

// act runs f with the peer locked, and then sends whatever is due.
func (p *peer) act(f func(now time.Time)) {
	p.mu.Lock()
	p.actLocked(f)
}

// actLocked is the rest of [peer.act], and unlocks the peer.
func (p *peer) actLocked(f func(now time.Time)) {
	defer p.mu.Unlock()
	now := time.Now()
	if f(now); p.stopped {
		return
	}
	if p.flush(now); !p.conn.Pending() {
		for _, delivered := range p.deliveries {
			close(delivered)
		}
		p.deliveries = nil
	}
	wake := now.Add(idleAfter)
	if p.seek(now); p.call != nil || p.sought() {
		wake = now.Add(watchInterval - now.Sub(watchEpoch)%watchGrid)
	} else if p.waiting != nil {
		wake = p.nextTry(now)
	}
	if p.conn.Pending() && p.conn.Deadline().Before(wake) {
		wake = p.conn.Deadline()
	}
	if p.timer == nil {
		p.timer, p.wakeAt = time.AfterFunc(wake.Sub(now), func() { p.act(p.watch) }), wake
	} else if p.wakeAt.IsZero() || wake.Before(p.wakeAt) {
		p.timer.Reset(wake.Sub(now))
		p.wakeAt = wake
	}
}

func (p *peer) flush(now time.Time) {
	for _, f := range p.conn.Flush(now) {
		p.send(now, f)
	}
}

func (p *peer) send(now time.Time, f chain.Frame) {
	admitted := (p.call != nil || p.reports.authentic) && p.settled.Sub(now) < moveBurst*moveInterval
	if admitted && bytes.Equal(f.Chain, p.conn.Chain()) {
		f.Flags = chain.FlagAdmitted
	}
	p.pona.send(f)
}

// silence is how long the other end has been quiet, counted from no earlier than since.
func (p *peer) silence(now, since time.Time) time.Duration {
	return min(now.Sub(p.conn.Heard()), now.Sub(since))
}

func (p *peer) watch(now time.Time) {
	p.wakeAt = time.Time{}
	switch c, config := p.call, p.pona.config.Load().Callback; {
	case p.stopped:
	case c == nil && p.waiting != nil:
		p.retry(now)
	case c == nil:
		if p.silence(now, p.busy) >= idleAfter && !p.sought() {
			p.drop()
		}
	case c.ringing():
		if p.silence(now, c.started) > config.PageFor {
			p.abandon() // or it would ring when it comes back, with nobody there
			p.end(c, connection.Lost, true)
		}
	case c.pickup.doubted && !c.pickup.met.IsZero() && now.Sub(c.pickup.met) > absentAfter:
		p.end(c, connection.Lost, true) // the terminal is there, without the call
	case p.silence(now, c.started) > callSilence:
		p.pona.health.count(terminalLost)
		c.released = c.contested(now)
		p.end(c, connection.Lost, true)
	case c.test && now.Sub(c.started) > testFor:
		p.end(c, connection.HungUp, true)
	case !c.test && now.Add(config.Window/2).After(p.expires):
		p.bind(now) // a long call must not outlast its own binding
	default:
		c.flushText(false)
		c.checkIfMute(now)
	}
}

// stop ends the peer with its PONA. An answered call may be left for the next.
func (p *peer) stop(leaveCall bool) {
	switch c := p.call; {
	case c == nil:
	case leaveCall && !c.test && c.dialogID() != "":
		p.release(c)
	default:
		p.end(c, connection.Lost, false)
	}
	p.wait(nil)
	if p.stopped = true; p.timer != nil {
		p.timer.Stop()
	}
}

// drop takes an idle peer out of memory.
func (p *peer) drop() {
	p.stop(false)
	p.pona.forget(p)
}

// arrive takes a frame. It neither waits nor keeps it.
func (p *peer) arrive(f chain.Frame) {
	if p.enter() {
		p.actLocked(func(now time.Time) { p.take(now, f) })
	} else if !p.crowded(maxBacklog) {
		kept := cloneFrame(f)
		p.later(func(now time.Time) { p.take(now, kept) })
	}
}

func (p *peer) take(now time.Time, f chain.Frame) {
	if bytes.Equal(f.Chain, p.conn.Chain()) {
		p.receive(now, f)
		return
	}
	p.pona.examine(f, func(a arrival) { p.later(func(now time.Time) { p.receive(now, a.Frame) }) })
}

// receive leaves a message for later, since all calls' speech may be waiting for this goroutine.
func (p *peer) receive(now time.Time, f chain.Frame) {
	buffer := poll.Borrow()
	defer buffer.Return()
	received, err := p.conn.ReceiveInto(buffer[:], now, f)
	if err != nil {
		p.pona.health.refused(err)
		return
	} else if p.stopped {
		return
	}
	if m := received.Message; m != nil {
		received.Message = nil
		p.later(func(now time.Time) {
			if !p.stopped {
				p.receiveMessage(now, *m)
			}
		})
	}
	p.handle(now, received)
}

func (p *peer) handle(now time.Time, received connection.Received) {
	p.keepReported()
	if p.token != "" && (received.Restarted || !p.holds) {
		p.met(now, received.Restarted)
	}
	if received.Moved {
		p.moved(now)
	}
	if c := p.call; received.Restarted && c != nil && p.token == "" { // a test
		p.end(c, connection.Lost, true)
	} else if received.Media != nil && c != nil {
		c.receiveMedia(received.Stream, received.Media)
	}
	if received.Message != nil {
		p.receiveMessage(now, *received.Message)
	}
}

// met follows a terminal's proof that it is with us, after either of us has restarted or it has been with another PONA.
func (p *peer) met(now time.Time, restarted bool) {
	switch c := p.call; {
	case c == nil && p.inherited != nil:
		go p.pickUp(now)()
	case c == nil || !restarted:
	case c.ringing():
		c.offerCallback()
	case !c.pickup.doubted:
		p.end(c, connection.Lost, true)
	}
	if p.claim(now); p.call != nil {
		p.call.pickup.met = now
	}
}

func (p *peer) moved(now time.Time) {
	if p.token != "" {
		p.pona.health.count(chainChanged)
	}
	if p.settled.Before(now) {
		p.settled = now
	}
	if p.settled.Sub(now) < moveBurst*moveInterval {
		p.settled = p.settled.Add(moveInterval)
	}
	p.save()
	p.call.relocate()
	p.confirmReports()
}

func (p *peer) receiveMessage(now time.Time, m connection.Message) {
	c, starts := p.call, m.Type == connection.Call || m.Type == connection.Post
	if (starts || m.Type == connection.Whereabouts) && p.said != whereaboutsIn(m) {
		p.said = whereaboutsIn(m)
		p.save()
		c.relocate()
	}
	switch {
	case m.Type == connection.Report, m.Type == connection.Reported:
		p.receiveReport(m)
	case m.Type == connection.AskServices:
		p.answerServices(m)
	case m.Type == connection.AskRoom:
		p.answerRoom(m)
	case c != nil && c.id == m.CallID:
		c.receive(now, m)
	case m.Type == connection.Post && p.hasEnded(m.CallID):
		p.conn.Send(connection.Message{Type: connection.End, CallID: m.CallID, Reason: connection.Delivered})
	case starts && p.hasEnded(m.CallID): // the terminal missed that
		p.conn.Send(connection.Message{Type: connection.End, CallID: m.CallID})
	case starts:
		if c != nil {
			p.end(c, connection.HungUp, true)
		}
		p.wait(&waiting{request: m, since: now})
		p.retry(now)
	case m.Type == connection.Answer && !p.hasEnded(m.CallID) && (c == nil || c.pickup.doubted):
		p.callInstead(now, m)
	case m.Type == connection.Answer, m.Type == connection.Ringing: // of a callback that has gone with its process
		p.conn.Send(connection.Message{Type: connection.End, CallID: m.CallID, Reason: connection.Lost})
	case m.Type == connection.End && p.waiting != nil && p.waiting.request.CallID == m.CallID:
		p.wait(nil)
	}
}

func (p *peer) hasEnded(id uint32) bool { return p.ended != nil && *p.ended == id }
