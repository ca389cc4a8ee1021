package call

import (
	"context"
	"time"

	"github.com/emsvc/emsvc/internal/voip/codec"
	"github.com/emsvc/emsvc/internal/voip/rtpbridge"
	"github.com/emsvc/emsvc/sip"
)

// PSAP is what calls use of a [sip.Agent], whose documentation applies. Every method but Likely may wait.
type PSAP interface {
	Call(ctx context.Context, routes []sip.Route, e sip.Emergency, media sip.Media, observer sip.Observer) (Dialog, error)
	Resume(saved sip.Saved, routes []sip.Route, e sip.Emergency, media sip.Media, observer sip.Observer) (Dialog, error)
	Message(ctx context.Context, routes []sip.Route, e sip.Emergency, text string, observer sip.Observer) error
	Alert(ctx context.Context, routes []sip.Route, e sip.Emergency, alert sip.Alert, observer sip.Observer) error
	Likely(routes []sip.Route) (_ sip.Route, problem string)
}

// Dialog is an answered SIP call, as [sip.Call] documents it.
type Dialog interface {
	Dialog() sip.Dialog
	Save() sip.Saved
	Done() <-chan struct{}
	Err() error
	Send(ctx context.Context, text string) error
	Relocate(sip.Emergency)
	Displaced() bool
	Reclaim(context.Context) error
	Hangup()
	Release()
}

// Incoming is a callback that has yet to be answered, as [sip.Incoming] documents it.
type Incoming interface {
	Called() sip.Callee
	Offer() []byte
	TakeUp(e sip.Emergency, media sip.Media, observer sip.Observer) error
	Ring()
	Answer() (Dialog, error)
	Refuse(sip.Refusal)
	Cancelled() <-chan struct{}
}

// Media opens the RTP sockets of calls.
type Media interface {
	// OpenMedia chooses the configuration's Loop itself, by how many calls there are.
	OpenMedia(c rtpbridge.Config, callsInProgress int64) (MediaSession, error)
}

// MediaSession is the RTP of one call towards the PSAP, as [rtpbridge.Bridge] documents it.
type MediaSession interface {
	sip.Media
	CanAnswer(offer []byte) bool
	SetCodecs([]codec.Codec)
	State() rtpbridge.State
	Up(stream uint8, packet []byte) bool
	HasText() bool
	Type(text string) bool
	Press(digits string)
	Heard() time.Time
	Loss() (up, down rtpbridge.Loss)
	Close()
	Abandon()
}

// SIPAgent makes a [sip.Agent] a [PSAP].
type SIPAgent struct{ *sip.Agent }

// Call implements [PSAP].
func (a SIPAgent) Call(ctx context.Context, routes []sip.Route, e sip.Emergency, media sip.Media, observer sip.Observer) (Dialog, error) {
	return asDialog(a.Agent.Call(ctx, routes, e, media, observer))
}

// Resume implements [PSAP].
func (a SIPAgent) Resume(saved sip.Saved, routes []sip.Route, e sip.Emergency, media sip.Media, observer sip.Observer) (Dialog, error) {
	return asDialog(a.Agent.Resume(saved, routes, e, media, observer))
}

// SIPIncoming makes a [sip.Incoming] an [Incoming].
type SIPIncoming struct{ *sip.Incoming }

// Called implements [Incoming].
func (in SIPIncoming) Called() sip.Callee { return in.Callee }

// Answer implements [Incoming].
func (in SIPIncoming) Answer() (Dialog, error) { return asDialog(in.Incoming.Answer()) }

// asDialog keeps a nil pointer from becoming an interface that is not nil.
func asDialog(answered *sip.Call, err error) (Dialog, error) {
	if err != nil {
		return nil, err
	}
	return answered, nil
}
