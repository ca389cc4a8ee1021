package call

import (
	"slices"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/pona/health"
	"github.com/emsvc/emsvc/sip"
)

// DeliveryTimeout is the longest that [Controller.Deliver] waits. It is half of what the sender of a SIP MESSAGE allows.
const DeliveryTimeout = 16 * time.Second

// Message takes a PSAP's text, outside any call, for a terminal that has called.
// It waits until the terminal has the text, and returns 0. Otherwise it returns why the text is refused.
func (ctl *Controller) Message(to sip.Callee, text string) sip.Refusal {
	b, found := ctl.bindingFor(to)
	if !found {
		return ctl.refuseUnknown()
	}
	why, answered := ctl.Cluster.AskToDeliver(b, text)
	if answered {
		return why
	}
	return ctl.Deliver(b.Connection, text)
}

// Deliver is [Controller.Message] for a connection that no other PONA has a call on. It pages the terminal if need be.
func (ctl *Controller) Deliver(id chain.ConnectionID, text string) sip.Refusal {
	s := ctl.find(id)
	if s == nil {
		return sip.Unavailable
	}
	var delivered chan struct{}
	s.withLock(s.unlessStopped(func(time.Time) {
		if s.conn.Queued() < maxQueuedMessages {
			delivered = make(chan struct{})
			s.deliveries = append(s.deliveries, delivered)
			s.conn.Send(connection.Message{Type: connection.Text, Text: text, Whole: true})
		}
	}))
	if delivered == nil {
		return sip.Busy
	}
	select {
	case <-delivered:
		ctl.Health.Count(health.MessageDelivered)
		return 0
	case <-time.After(min(ctl.Settings().PageFor, DeliveryTimeout)):
	}
	// The text must not arrive long after the PSAP was told that it had not.
	s.withLock(func(time.Time) {
		if s.call == nil && slices.Contains(s.deliveries, delivered) {
			s.discardUnsent()
		}
	})
	return sip.Unavailable
}
