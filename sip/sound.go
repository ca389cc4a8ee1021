package sip

import (
	"context"

	sipmsg "github.com/emiago/sipgo/sip"

	"github.com/emsvc/emsvc/internal/voip/sipnet"
)

// Sounding is how a route took one OPTIONS request.
type Sounding struct {
	// Via is the target that answered, and Status its answer. They are empty if none did.
	Via    string
	Status int
	// Connected says that a target took a TCP or TLS connection.
	Connected bool
	// Unencrypted says that the route wants TLS, and was reached without.
	Unencrypted bool
	// Problem is why the targets that were tried first, or all of them, failed.
	Problem string
}

// Sound asks a route's targets for their OPTIONS, until one answers. It neither calls nor registers.
func (a *Agent) Sound(ctx context.Context, route Route) (s Sounding) {
	target, passedOver, err := a.reach(ctx, &watched{Route: route}, func(ctx context.Context, path *sipnet.Path) error {
		s.Connected = s.Connected || path.Transport != sipnet.UDP
		response, err := a.askOutsideDialog(ctx, route, path, sipmsg.OPTIONS, newTag(), 1, func(r *sipmsg.Request) { addHeader(r, "Accept", sdpType) })
		if err == nil {
			s.Status = response.StatusCode
		}
		return err
	})
	if err != nil {
		s.Problem = oneLine(err)
		return s
	} else if passedOver != nil {
		s.Problem = oneLine(passedOver)
	}
	s.Via, s.Unencrypted = target.String(), route.wantsTLS() && target.Transport != sipnet.TLS
	return s
}
