package sip

import (
	"context"
	"net/netip"

	sipmsg "github.com/emiago/sipgo/sip"

	"github.com/emsvc/emsvc/internal/voip/sipnet"
)

// Inform sends an ordinary, non-emergency text to a route's own URI (RFC 3428), and returns once it has been accepted.
func (a *Agent) Inform(ctx context.Context, to Route, text string) error {
	_, _, err := a.tryTargets(ctx, &watched{Route: to}, func(ctx context.Context, path *sipnet.Path) error {
		callID, digestAuth := newTag(), to.digestAuth()
		for cseq := uint32(1); ; cseq++ {
			response, err := a.sendOutsideDialog(ctx, to, path, sipmsg.MESSAGE, callID, cseq, func(r *sipmsg.Request) {
				addHeader(r, "Priority", "urgent")
				setParts(r, textPart(text))
				digestAuth.sign(r)
			})
			if err != nil || response.IsSuccess() {
				return err
			}
			challenged := response.StatusCode == sipmsg.StatusUnauthorized || response.StatusCode == sipmsg.StatusProxyAuthRequired
			if !challenged || !digestAuth.takeChallenge(response) {
				return refusal{response}
			}
		}
	})
	return err
}

// CallbackURI returns a URI that reaches a token's caller from within the site, or "" if the agent's address is not
// known.
func (a *Agent) CallbackURI(token string) string {
	if domain := a.config.CallbackDomain; domain != "" {
		return "sip:" + token + "@" + domain
	}
	own := a.Address()
	if !own.Addr().IsUnspecified() {
		return "sip:" + token + "@" + own.String()
	}
	var targets []sipnet.Target
	a.health.update(func() {
		for _, w := range a.health.watched {
			targets = append(targets, w.targets...)
		}
	})
	for _, t := range targets {
		if source, err := a.stack.SourceFor(t); err == nil {
			return "sip:" + token + "@" + netip.AddrPortFrom(source, own.Port()).String()
		}
	}
	return ""
}
