package sip

import (
	"cmp"
	"context"
	"errors"
	"net/netip"
	"strings"
	"time"

	sipmsg "github.com/emiago/sipgo/sip"

	"github.com/emsvc/emsvc/internal/voip/sipnet"
)

const notifyInterval = 5 * time.Second // RFC 3856 §6.10

// run notifies when asked, when the place has changed, and at the end.
func (s *subscription) run(ctx context.Context) {
	defer s.agent.stack.Guard()
	defer s.remove()
	var (
		told  Presence
		moved time.Time // when a move was last told
		owed  bool      // the last NOTIFY met a passing fault
	)
	for wait := time.Duration(0); ; {
		select {
		case <-s.wake:
		case <-time.After(wait):
		case <-ctx.Done():
			return
		}
		now, found := s.agent.locateCaller(s.token)
		state, left, asked := s.due(found)
		if wait = left; left > 0 && !asked {
			if !owed && now.same(told) {
				continue
			} else if early := notifyInterval - time.Since(moved); early > 0 {
				wait = min(left, early)
				continue
			}
			moved = time.Now()
		}
		response, err := s.notify(ctx, state, now)
		if left <= 0 || err != nil {
			return
		}
		// A proxy's bad moment must not end it unseen (RFC 6665 §4.2.2).
		owed = response.StatusCode == sipmsg.StatusInternalServerError || response.StatusCode == sipmsg.StatusServiceUnavailable
		if !owed && !response.IsSuccess() {
			return
		}
		told, wait = now, 0
	}
}

// due returns the Subscription-State, the time left, and whether a SUBSCRIBE waits for its NOTIFY.
func (s *subscription) due(found bool) (state string, left time.Duration, asked bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	left, asked, s.asked = time.Until(s.expires), s.asked, false
	switch {
	case !found:
		state = "noresource"
	case left <= 0:
		state = "timeout"
	case s.agent.subscriptions.dismissed.Load():
		state = "probation;retry-after=" + seconds(notifyInterval)
	default:
		return "active;expires=" + seconds(left), left, asked
	}
	s.over = true
	return "terminated;reason=" + state, 0, asked
}

func (s *subscription) notify(ctx context.Context, state string, now Presence) (*sipmsg.Response, error) {
	for redialled := false; ; redialled = true {
		s.session.mu.Lock()
		s.dialog.LocalCSeq++
		s.session.mu.Unlock()
		d := s.state()
		path, err := s.agent.stack.Connect(ctx, s.subscriber(d))
		if err != nil {
			return nil, err
		}
		request := d.request(sipmsg.NOTIFY, d.LocalCSeq)
		addVia(request, d.Local, path.Transport)
		addHeader(request, "Contact", "<"+d.Contact+">")
		addHeader(request, "Event", s.event)
		if addHeader(request, "Subscription-State", state); !now.Place.IsZero() || now.Claim.Known() {
			setParts(request, part{contentType: pidfType, content: s.agent.config.Provider.presentity(d.Local, s.token, now).Encode()})
		}
		response, err := transact(ctx, path, request, func(*sipmsg.Response) {})
		if redialled || !errors.Is(err, errConnectionLost) {
			return response, err
		}
	}
}

// subscriber is the host that the SUBSCRIBE came from, by the same transport. Contact and Record-Route choose
// no more than the port, or they could aim NOTIFYs at a third party (RFC 6665 §6.3), or take them out of TLS.
func (s *subscription) subscriber(d Dialog) sipnet.Target {
	const plainPort = 5060
	flow := sipnet.Target{Transport: d.Transport, Address: d.Peer, Name: d.PeerName}
	next, ok := d.nextHop()
	host := strings.Trim(next.Host, "[]")
	if !ok || s.agent.stack.Connected(flow) || d.Transport == sipnet.UDP && host != d.Peer.Addr().String() { // as from behind a NAT
		return flow
	}
	port := cmp.Or(next.Port, plainPort)
	if d.Transport == sipnet.TLS {
		port, flow.Name = cmp.Or(next.Port, tlsPort), host
	}
	flow.Address = netip.AddrPortFrom(d.Peer.Addr(), uint16(port))
	return flow
}
