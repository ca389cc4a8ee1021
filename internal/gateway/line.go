package gateway

import (
	"context"
	"errors"
	"net/netip"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/emsvc/emsvc/internal/gateway/lan"
	"github.com/emsvc/emsvc/terminal"
)

// minLinger is the least time that a line stays after its call. It lets the terminal of a test, which is never called back, finish its hang-up.
const minLinger = 2 * time.Second

// The pause before a crashed terminal is replaced doubles with each crash, from firstReopenPause to longestReopenPause.
const firstReopenPause, longestReopenPause = 250 * time.Millisecond, 30 * time.Second

var errPhoneGone = errors.New("it is no longer on its link")

// lineState is what a line is doing. A line ends only from opening or awaitingCallback.
//
//	opening          -> dialling, sendingText, awaitingCallback (a restored line)
//	dialling         -> inCall, awaitingCallback
//	sendingText      -> awaitingCallback
//	awaitingCallback -> ringingPhone
//	ringingPhone     -> inCall, awaitingCallback
//	inCall           -> awaitingCallback
type lineState int32

const (
	opening          lineState = iota // it has no terminal yet
	dialling                          // the phone has called, and the PSAP has not answered
	sendingText                       // the phone's text has not been delivered yet
	awaitingCallback                  // it is idle, and may be evicted
	ringingPhone                      // the PSAP has called back, and the phone has not answered
	inCall
)

// line is one call or text of a phone, and then the wait for its callbacks.
type line struct {
	gateway  *Gateway
	front    Front
	caller   Caller
	dir      string   // where the caller and the terminal's connection are saved
	terminal Terminal // set before the state leaves opening
	texts    chan string
	saving   sync.WaitGroup

	reopenPause time.Duration // how long the line waits for a new terminal if this one crashes
	// ctx ends when the gateway stops, or the line is evicted.
	ctx    context.Context
	cancel context.CancelFunc

	current     atomic.Int32           // a lineState
	dialog      atomic.Pointer[Dialog] // set while the state is inCall
	wasAnswered atomic.Bool            // a PSAP answered the phone's call, or the line was restored
	port        atomic.Int64           // the ifindex on which the phone was last seen, or 0
}

func (l *line) state() lineState     { return lineState(l.current.Load()) }
func (l *line) setState(s lineState) { l.current.Store(int32(s)) }
func (l *line) busy() bool           { return l.state() != awaitingCallback }

// open starts the terminal, and puts the line into its first state. If that fails, it removes the line.
func (l *line) open(tables lan.Tables, first lineState) bool {
	g := l.gateway
	send := func(ifindex int, f terminal.Frame) error {
		return g.network.Send(ifindex, int(l.port.Load()), f, l.receive)
	}
	if l.caller.Local {
		send = nil
	}
	var err error
	panicked := g.Guard(func() { l.terminal, err = g.openTerminal(l.dir, l.proxied(tables), send) })
	if err != nil {
		g.health.raise(noPONA, "cannot open a terminal for a phone: "+err.Error()+"; check the gateway's log and its --state-dir")
	}
	if panicked || err != nil {
		g.removeLine(l)
		return false
	}
	l.setState(first)
	go l.sendTexts()
	return true
}

// proxied describes the phone to its terminal. A phone that the bridge has forgotten keeps the port where it was last seen.
func (l *line) proxied(tables lan.Tables) terminal.Proxied {
	c, network := l.caller, l.gateway.network
	if c.Source == c.MAC {
		if port := network.PortOf(tables, c.Source, c.Interface); port != 0 {
			l.port.Store(int64(port))
		}
	}
	p := terminal.Proxied{Phone: terminal.PhoneIdentity{Name: c.Name, Place: c.Claim.Civic}, Text: c.Text}
	if !c.Local {
		p.Phone.Source, p.Phone.MAC = c.Source, c.MAC
		p.Links = network.LinksFor(c.Source, int(l.port.Load()))
	}
	if c.Address.IsGlobalUnicast() {
		p.Address = c.Address.String()
	}
	return p
}

// follow tells the terminal where its phone is connected now.
func (l *line) follow(tables lan.Tables) { l.terminal.SpeakFor(l.proxied(tables)) }

// findPeer returns the IP address that the phone, or its PBX, has now.
func (l *line) findPeer(ctx context.Context) (netip.Addr, error) {
	c, network := l.caller, l.gateway.network
	address, found := c.Peer.Addr(), true
	if c.Route == Direct && c.Interface != "" {
		address, found = network.FindAddress(ctx, c.MAC, address)
	}
	if !found {
		return netip.Addr{}, errPhoneGone
	}
	l.follow(network.ReadTables()) // The phone's ARP reply has taught the bridge its port.
	return address, nil
}

func (l *line) receive(ifindex int, f terminal.Frame) {
	if l.state() != opening && !l.caller.Local {
		l.terminal.Receive(ifindex, f)
	}
}

// startSaving writes the caller to disk in the background, so that the call does not wait for that.
func (l *line) startSaving() {
	g := l.gateway
	save := func() {
		if err := callerFormat.Write(filepath.Join(l.dir, callerFile), l.caller); err != nil {
			g.health.raise(diskFailed, "a callback will arrive only while this gateway runs: "+err.Error()+"; check that --state-dir is writable and has free space")
		}
	}
	l.saving.Go(func() { g.Guard(save) })
}

// run is the line's goroutine. It runs the rest of the line's call or text, takes callbacks, and closes the line.
func (l *line) run(rest func()) {
	g := l.gateway
	defer g.removeLine(l)
	crashed := true
	g.Guard(func() {
		l.guardCall(rest)
		crashed = l.awaitCallbacks()
	})
	kept := false
	g.Guard(func() { kept = l.close(crashed) })
	if crashed && kept {
		g.Guard(l.reopen)
	}
}

// reopen replaces a crashed line with one whose terminal resumes the saved connection, so that the caller can still be
// called back. It pauses first, because the new terminal may crash in the same way.
func (l *line) reopen() {
	g := l.gateway
	select {
	case <-l.ctx.Done():
	case <-time.After(l.reopenPause):
	}
	tables := g.network.ReadTables()
	next := g.replaceLine(l)
	switch {
	case next != nil:
		next.awaitSavedCallbacks(tables)
	case g.ctx.Err() == nil: // The line was evicted.
		l.reportCloseError(os.RemoveAll(l.dir))
	}
}

// awaitSavedCallbacks opens a line on the connection that an earlier terminal has saved in its directory.
func (l *line) awaitSavedCallbacks(tables lan.Tables) {
	opened := l.open(tables, awaitingCallback)
	if opened {
		go l.run(func() {})
	}
}

// guardCall runs one call, callback or text. If that panics it is hung up, and the line stays for the callback.
func (l *line) guardCall(f func()) {
	defer l.setState(awaitingCallback)
	panicked := l.gateway.Guard(f)
	if panicked {
		l.terminal.Hangup()
	}
}

// awaitCallbacks takes callbacks and texts for as long as they can come. It reports whether it ended because the terminal crashed.
func (l *line) awaitCallbacks() (crashed bool) {
	for {
		select {
		case <-l.ctx.Done():
			return false
		case <-time.After(max(time.Until(l.terminal.CallbackUntil()), minLinger)):
			if l.terminal.CallbackUntil().Before(time.Now()) {
				return false
			}
		case <-l.terminal.Packets(): // The last packets of a call are discarded.
		case e, open := <-l.terminal.Events():
			switch {
			case !open:
				l.gateway.ReportCrash()
				return true
			case e.Kind == terminal.Callback:
				l.guardCall(l.callBack)
			case e.Kind == terminal.Text:
				l.queueText(e.Text)
			}
		}
	}
}

// close stops the terminal. If the gateway is stopping or the line has crashed, and a callback can still come,
// the line's directory is kept for the next terminal. The result says whether it is.
func (l *line) close(crashed bool) (keep bool) {
	interrupted := crashed || l.gateway.ctx.Err() != nil
	keep = interrupted && l.terminal.CallbackUntil().After(time.Now())
	err := l.terminal.Close()
	l.saving.Wait()
	if !keep {
		err = os.RemoveAll(l.dir)
	}
	l.reportCloseError(err)
	return keep
}

func (l *line) reportCloseError(err error) {
	if err != nil {
		l.gateway.health.raise(diskFailed, "cannot close a phone's line: "+err.Error()+"; check that --state-dir is writable")
	}
}
