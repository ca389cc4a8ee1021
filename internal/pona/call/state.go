package call

import (
	"fmt"
	"runtime/debug"
	"slices"
)

// kind is what a call is for. It never changes once the call has left the queue.
type kind uint8

const (
	voiceCall kind = iota
	// testCall never reaches a real PSAP, gets no callback, and gives up its slot to a real call.
	testCall
	// messageCall is a text or a sensor's alert, sent in place of a call.
	messageCall
	// callbackCall is a call from the PSAP to the terminal.
	callbackCall
)

// state is how far a call has come.
type state uint8

const (
	// queued waits for a call slot. Nothing has been sent to a PSAP.
	queued state = iota
	// dialling tries the routes to a PSAP.
	dialling
	// paging has offered a callback to the terminal, and looks for it until it rings.
	paging
	// ringing waits for a person: at the PSAP, or for a callback at the terminal.
	ringing
	// answering is a callback that the terminal has answered. The PSAP has yet to be told.
	answering
	// active is answered at both ends.
	active
	// resuming is an answered call that another process began. The terminal has yet to confirm that it still has the call.
	resuming
	// reconnecting is an answered call without a SIP dialog. That is being restored, or a PSAP is being called again.
	reconnecting
	// ended is over.
	ended
	// handedOver goes on in another process. This one must send the PSAP nothing more, above all no BYE.
	handedOver
)

var stateNames = [...]string{"queued", "dialling", "paging", "ringing", "answering", "active", "resuming", "reconnecting", "ended", "handed over"}

func (s state) String() string { return stateNames[s] }

// transitions lists the states that may follow each state. A call from a terminal starts as queued,
// a callback as paging, and a call from another process as resuming.
var transitions = [...][]state{
	queued:       {dialling, ended},
	dialling:     {ringing, active, ended, handedOver},
	paging:       {ringing, answering, ended, handedOver},
	ringing:      {answering, active, ended, handedOver},
	answering:    {active, ended, handedOver},
	active:       {reconnecting, ended, handedOver},
	resuming:     {active, reconnecting, ended, handedOver},
	reconnecting: {active, ended, handedOver},
	ended:        nil,
	handedOver:   nil,
}

// enter changes the call's state. A transition that the table lacks is a bug. It raises
// an alarm, but is made all the same, because that is less likely to lose the call.
func (c *call) enter(next state) {
	if !slices.Contains(transitions[c.state], next) {
		c.session.Health.RaiseBug("the call controller", fmt.Sprintf("a call went from %v to %v", c.state, next), string(debug.Stack()))
	}
	c.state = next
}

// isAnswered reports whether the call has been answered at both ends, and is not over.
func (c *call) isAnswered() bool {
	return c.state == active || c.state == resuming || c.state == reconnecting
}

// awaitsTerminal reports whether the call is a callback that the terminal has yet to answer.
func (c *call) awaitsTerminal() bool {
	return c.kind == callbackCall && (c.state == paging || c.state == ringing)
}

// isEcho reports whether the call is a test that the PONA has answered itself.
func (c *call) isEcho() bool { return c.kind == testCall && c.state == active && c.media == nil }

func (c *call) isOver() bool { return c.state == ended || c.state == handedOver }
