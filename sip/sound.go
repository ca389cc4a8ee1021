package sip

import (
	"context"

	sipmsg "github.com/emiago/sipgo/sip"

	"github.com/emsvc/emsvc/internal/voip/sipnet"
)

// Sounding is the result of probing a route with one OPTIONS request.
type Sounding struct {
	// Via is the target that responded, and Status is its status code. Both are zero if no target responded.
	Via    string
	Status int
	// Connected says that a target accepted a TCP or TLS connection.
	Connected bool
	// Unencrypted says that the route is configured for TLS, but was reached without it.
	Unencrypted bool
	// Problem is why the targets before Via failed, or why all of them did.
	Problem string
}

// Sound sends OPTIONS to a route's targets until one responds. It neither calls nor registers.
func (a *Agent) Sound(ctx context.Context, route Route) (s Sounding) {
	target, skipped, err := a.tryTargets(ctx, &watched{Route: route}, func(ctx context.Context, path *sipnet.Path) error {
		s.Connected = s.Connected || path.Transport != sipnet.UDP
		response, err := a.sendOutsideDialog(ctx, route, path, sipmsg.OPTIONS, newTag(), 1, func(r *sipmsg.Request) { addHeader(r, "Accept", sdpType) })
		if err == nil {
			s.Status = response.StatusCode
		}
		return err
	})
	if err != nil {
		s.Problem = oneLine(err)
		return s
	} else if skipped != nil {
		s.Problem = oneLine(skipped)
	}
	s.Via, s.Unencrypted = target.String(), route.wantsTLS() && target.Transport != sipnet.TLS
	return s
}
