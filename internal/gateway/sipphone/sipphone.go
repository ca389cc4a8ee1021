// Package sipphone is the gateway's front for ordinary SIP phones and PBXs. It reads the caller from an INVITE or a
// MESSAGE, passes that to the [gateway.Gateway], and carries the call's RTP. It also rings the phone for a callback.
//
// The package keeps no state of its own between calls, and has no locks. Each request is handled in a goroutine of the
// SIP agent, under [gateway.Gateway.Guard].
package sipphone

import (
	"context"
	"errors"
	"log/slog"
	"net/netip"
	"regexp"
	"time"

	"github.com/emsvc/emsvc/internal/gateway"
	"github.com/emsvc/emsvc/internal/sys/dscp"
	"github.com/emsvc/emsvc/sip"
)

const (
	// frontName is the [gateway.Caller.Front] of a SIP phone.
	frontName = ""
	// shutdownGrace is how long Close waits for phones to confirm their hang-ups.
	shutdownGrace = 2 * time.Second
	// messageOK is the agent's value for 200, and messageAccepted says that the text is on its way (RFC 3428 §7).
	messageOK, messageAccepted sip.Refusal = 0, 202
)

var messageResponses = map[gateway.TextResult]sip.Refusal{
	gateway.TextRefused: sip.TryAnother, gateway.TextEmpty: sip.NotAcceptable,
	gateway.TextAccepted: messageAccepted, gateway.TextDelivered: messageOK,
}

var callerIDPattern = regexp.MustCompile(`^[0-9]{3,15}$`)

// Front takes SIP on one address, over UDP and TCP.
type Front struct {
	gateway      *gateway.Gateway
	agent        *sip.Agent
	log          *slog.Logger
	mediaAddress netip.Addr
}

// Listen starts the front, and attaches it to a gateway.
func Listen(g *gateway.Gateway, address netip.AddrPort, log *slog.Logger) (*Front, error) {
	f := &Front{gateway: g, log: log, mediaAddress: address.Addr()}
	ready := make(chan struct{})
	defer close(ready)
	agent, err := sip.Listen(sip.Config{
		Listen: address, DSCP: uint8(dscp.Signalling), Ready: ready, Phones: g.AllowMessage,
		Log: slog.New(errorsOnly{log.Handler()}),
		Callback: func(in *sip.Incoming) {
			in.Refuse(sip.TryAnother) // This has no effect if the call is answered.
			g.Guard(func() { f.serveInvite(in) })
		},
		Message: func(to sip.Callee, text string) sip.Refusal {
			response := sip.TryAnother
			g.Guard(func() { response = f.serveMessage(to, text) })
			return response
		},
		Trouble: func(kind sip.Trouble, _ string) {
			switch kind {
			case sip.MalformedMessage:
				g.Count(gateway.Malformed)
			case sip.Crashed:
				g.ReportCrash()
			}
		},
	})
	if err != nil {
		return nil, err
	}
	f.agent = agent
	g.Attach(frontName, f)
	return f, nil
}

// Address returns the address that the front listens on.
func (f *Front) Address() netip.AddrPort { return f.agent.Address() }

// Close stops the front. The gateway should have hung up its calls by then.
func (f *Front) Close() error {
	ctx, cancel := context.WithTimeout(context.Background(), shutdownGrace)
	defer cancel()
	return f.agent.Shutdown(ctx)
}

// identify returns who has sent an INVITE or a MESSAGE, or else the status that refuses it.
func (f *Front) identify(to sip.Callee) (gateway.Caller, sip.Refusal) {
	target, err := f.gateway.Admit(dialled(to.Request()), to.Source)
	if errors.Is(err, gateway.ErrNotEmergency) {
		return gateway.Caller{}, sip.NotFound
	}
	if err != nil {
		return gateway.Caller{}, sip.TryAnother
	}
	caller := readCaller(to.Request(), gateway.Within(f.gateway.PBXs(), to.Source))
	caller.Front, caller.Target = frontName, target
	return caller, 0
}

func (f *Front) serveInvite(in *sip.Incoming) {
	caller, refusal := f.identify(in.Callee)
	if refusal != 0 {
		in.Refuse(refusal)
		return
	}
	if err := readLocation(&caller, in.Location()); err != nil {
		f.gateway.Count(gateway.BadLocation)
	}
	f.gateway.Dial(caller, &incoming{front: f, invite: in})
}

// serveMessage takes a MESSAGE that is outside any dialog.
func (f *Front) serveMessage(to sip.Callee, text string) sip.Refusal {
	caller, refusal := f.identify(to)
	if refusal != 0 {
		return refusal
	}
	return messageResponses[f.gateway.SendText(caller, text)]
}

// Ring implements [gateway.Front].
func (f *Front) Ring(ctx context.Context, call *gateway.Call, address netip.Addr) (gateway.Media, gateway.Dialog, error) {
	caller := call.Caller()
	to, err := callbackTarget(caller, address)
	if err != nil {
		return nil, nil, err
	}
	m, err := f.openMedia(call, address, caller.Text)
	if err != nil {
		return nil, nil, err
	}
	answered := false
	defer func() {
		if !answered {
			m.Close()
		}
	}()
	dialog, err := f.agent.Ring(ctx, to, psapIdentity(caller), m, fromPhone{call})
	if err != nil {
		return nil, nil, err
	}
	answered = true
	return m, dialog, nil
}

// SendText implements [gateway.Front].
func (f *Front) SendText(ctx context.Context, caller gateway.Caller, address netip.Addr, text string) error {
	to, err := callbackTarget(caller, address)
	if err != nil {
		return err
	}
	return f.agent.Tell(ctx, to, psapIdentity(caller), text)
}

// psapIdentity returns the caller ID that a phone sees for the PSAP: the number that it dialled, or else 112.
// Without a number the call would be anonymous, and phones can be set to refuse such calls.
func psapIdentity(caller gateway.Caller) sip.Emergency {
	number := caller.Target
	if !callerIDPattern.MatchString(number) {
		number = "112"
	}
	return sip.Emergency{Service: "urn:service:sos", Token: "sos", CallbackNumber: number}
}

// errorsOnly passes on the SIP agent's errors, which have the stack traces of its panics.
// The agent's other messages call its peer "the PSAP", which would mislead where the peer is a phone.
type errorsOnly struct{ slog.Handler }

func (h errorsOnly) Enabled(ctx context.Context, level slog.Level) bool {
	return level >= slog.LevelError && h.Handler.Enabled(ctx, level)
}
