package sip

import (
	"context"
	"errors"
	"sync"

	sipmsg "github.com/emiago/sipgo/sip"
)

// Call is an answered call or callback. It is safe for concurrent use. A transfer replaces its dialog.
type Call struct {
	// failover holds what the first INVITE was made from. A transfer reuses it for the next PSAP.
	failover *failover
	ctx      context.Context
	end      context.CancelCauseFunc

	mu           sync.Mutex
	session      *session
	transferring bool
	emergency    Emergency // with the latest location
	// locationPending says that the peer has not been sent the latest location. relocating says that runLocationUpdates
	// is running.
	locationPending, relocating bool
}

var (
	// ErrHungUp is the cause of a call that either side has ended.
	ErrHungUp = errors.New("hung up")
	// ErrExpired is the cause of a call whose peer has stopped responding, or no longer has the dialog.
	ErrExpired = errors.New("the session has expired")
)

func (f *failover) newCall(media Media) *Call {
	c := &Call{failover: f, emergency: f.Emergency}
	c.ctx, c.end = context.WithCancelCause(context.Background())
	f.call, f.media = c, media
	return c
}

// Call places an emergency call. It tries the routes in order, repeatedly, until one answers. A test call tries each
// route once. If ctx ends first, Call returns at once and sends the CANCEL in the background. The observer must not be nil.
func (a *Agent) Call(ctx context.Context, routes []Route, e Emergency, media Media, observer Observer) (*Call, error) {
	failover, err := a.newFailover(e, observer)
	if err != nil {
		return nil, err
	}
	c := failover.newCall(media)
	if err := failover.deliver(ctx, routes); err != nil {
		c.end(err)
		return nil, err
	}
	return c, nil
}

// Done is closed when the call has ended.
func (c *Call) Done() <-chan struct{} { return c.ctx.Done() }

// Err returns why the call has ended, or nil.
func (c *Call) Err() error { return context.Cause(c.ctx) }

func (c *Call) current() *session {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.session
}

// Dialog returns a copy of the dialog's state.
func (c *Call) Dialog() Dialog { return c.current().state() }

// Hangup ends the call at once, and sends the BYE in the background.
func (c *Call) Hangup() {
	c.end(ErrHungUp)
	c.current().hangUp()
}

// Send sends a text within the call (RFC 3428), and returns once the peer has accepted it.
func (c *Call) Send(ctx context.Context, text string) error {
	response, err := c.current().exchange(ctx, sipmsg.MESSAGE, func(r *sipmsg.Request) { setParts(r, textPart(text)) })
	if err == nil && !response.IsSuccess() {
		return refusal{response}
	}
	return err
}

// adopt makes s the call's current session, and connects its media.
func (c *Call) adopt(s *session) {
	c.locked(func() { c.session = s })
	s.leg.Use()
	if c.Err() != nil {
		s.hangUp()
	}
}

func (c *Call) locked(f func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	f()
}

// ended ends the call if s is its current session. It does nothing during a transfer, because a PSAP may hang up as
// soon as it has sent the REFER.
func (c *Call) ended(s *session, cause error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.session == s && !c.transferring {
		c.end(cause)
	}
}
