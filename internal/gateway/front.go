package gateway

import (
	"context"
	"errors"
	"net/netip"
	"slices"
	"time"

	"github.com/emsvc/emsvc/internal/daemon/task"
)

// Front is one protocol by which phones reach the gateway. The gateway uses these methods to reach a phone outside a call.
// In both, address is the IP address that the caller's Peer has now.
type Front interface {
	// Ring passes a PSAP's callback on to the phone. It returns once the phone has answered, or has failed to, or ctx has ended.
	Ring(ctx context.Context, call *Call, address netip.Addr) (Media, Dialog, error)
	// SendText sends the phone a text.
	SendText(ctx context.Context, caller Caller, address netip.Addr, text string) error
}

// Incoming is a phone's call that has not been answered yet. It is used only until [Gateway.Dial] returns.
type Incoming interface {
	// OpenMedia is called first. Its error refuses the call, and becomes the text of an alarm.
	OpenMedia(*Call) (Media, error)
	// Proceed is called once the terminal has started to call, and before the methods below.
	Proceed() error
	// Ring gives the phone a ringing tone, and StartEarlyMedia lets it hear the PSAP before the answer. Both may be repeated.
	Ring()
	StartEarlyMedia()
	// Answer fails if the phone has given up.
	Answer() (Dialog, error)
	// Cancelled is closed if the phone gives up.
	Cancelled() <-chan struct{}
}

// Dialog is the signalling of an answered call with a phone.
type Dialog interface {
	// Done is closed when the call has ended.
	Done() <-chan struct{}
	// Hangup ends the call, unless it has ended.
	Hangup()
	// Send sends a text within the call.
	Send(ctx context.Context, text string) error
}

// Media carries the PSAP's audio, keys and typing to a phone. The front passes the other direction to the [Call].
type Media interface {
	// Play sends an RTP packet of G.711.
	Play(packet []byte)
	// Press sends keys as DTMF.
	Press(keys string)
	// HasText reports whether the phone takes real-time text. Type sends such text, and reports whether there was room for it.
	HasText() bool
	Type(text string) bool
	Close()
}

// These are the errors of [Gateway.Admit].
var (
	ErrNotEmergency  = errors.New("that is not an emergency number")
	ErrUnknownSource = errors.New("the gateway does not serve that address")
)

// Attach adds a front under the name that its callers have in [Caller.Front], and restores the lines that an earlier
// gateway process has left for it. The front must not pass on any call before Attach returns.
func (g *Gateway) Attach(name string, front Front) {
	g.locked(func() { g.fronts[name] = front })
	g.restoreLines(name)
}

// PBXs returns the addresses that are trusted to say which phone is calling.
func (g *Gateway) PBXs() []netip.Prefix { return g.config.PBXs }

// Within reports whether one of the subnets contains an address.
func Within(subnets []netip.Prefix, address netip.Addr) bool {
	return slices.ContainsFunc(subnets, func(p netip.Prefix) bool { return p.Contains(address.WithZone("")) })
}

// AllowMessage applies the rate limit for signalling messages, and is asked before each is parsed.
// A PBX is exempt, since it sends for many phones. The calls of each of those phones are still limited.
func (g *Gateway) AllowMessage(from netip.Addr) bool {
	if Within(g.config.PBXs, from) || g.messageLimit.allow(time.Now(), from) {
		return true
	}
	g.health.raise(flooded, "a phone sends too much, and some of it is dropped: "+from.String()+"; check that device, or add it to --pbx if it is your PBX")
	return false
}

// Admit checks what was dialled, and the address that it came from. It returns the value for [Caller.Target].
func (g *Gateway) Admit(dialled string, from netip.Addr) (target string, err error) {
	target, isEmergency := g.config.Plan.Target(dialled)
	if !isEmergency {
		g.health.count(notEmergency)
		return "", ErrNotEmergency
	}
	if !g.serves(from) {
		g.health.raise(refusedSource, "a call was refused because --phones does not have its address: "+from.String()+"; if that phone is yours, add its subnet to --phones")
		return "", ErrUnknownSource
	}
	return target, nil
}

// serves reports whether an address may call. A gateway on a router must not take calls from the Internet in the site's name.
func (g *Gateway) serves(from netip.Addr) bool {
	switch {
	case Within(g.config.PBXs, from):
		return true
	case g.config.Phones != nil:
		return Within(g.config.Phones, from)
	}
	return from.IsPrivate() || from.IsLinkLocalUnicast() || !g.network.IsRouted(from)
}

// Count adds one to a counter.
func (g *Gateway) Count(c Counter) { g.health.count(c) }

// Guard runs f, which handles one phone's call or text. If f panics, Guard logs that, raises an alarm and returns true.
func (g *Gateway) Guard(f func()) (panicked bool) {
	crash := task.Recover(f)
	if crash == nil {
		return false
	}
	g.config.Log.Error("a call has crashed", "panic", crash.Value, "stack", crash.Stack)
	g.ReportCrash()
	return true
}

// ReportCrash counts a panic that has been recovered and logged, and raises its alarm.
func (g *Gateway) ReportCrash() {
	g.health.raise(crashed, "a phone's call or text has crashed, and no other was affected: report the stack trace in the log")
}
