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

// run sends a NOTIFY after each SUBSCRIBE, when the location changes, and when the subscription ends.
func (s *subscription) run(ctx context.Context) {
	defer s.remove()
	var (
		lastSent Presence
		moved    time.Time // when a change of location was last sent
		resend   bool      // the last NOTIFY failed temporarily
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
		wait = left
		if left > 0 && !asked {
			if !resend && now.same(lastSent) {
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
		// A temporary error at a proxy must not end the subscription without the subscriber's knowledge (RFC 6665
		// §4.2.2).
		resend = response.StatusCode == sipmsg.StatusInternalServerError || response.StatusCode == sipmsg.StatusServiceUnavailable
		if !resend && !response.IsSuccess() {
			return
		}
		lastSent, wait = now, 0
	}
}

// due returns the Subscription-State, the time until expiry, and whether a SUBSCRIBE is waiting for its NOTIFY.
func (s *subscription) due(found bool) (state string, left time.Duration, asked bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	left, asked = time.Until(s.expires), s.asked
	s.asked = false
	switch {
	case !found:
		state = "noresource"
	case left <= 0:
		state = "timeout"
	case s.agent.subscriptions.shuttingDown.Load():
		state = "probation;retry-after=" + seconds(notifyInterval)
	default:
		return "active;expires=" + seconds(left), left, asked
	}
	s.finished = true
	return "terminated;reason=" + state, 0, asked
}

func (s *subscription) notify(ctx context.Context, state string, now Presence) (*sipmsg.Response, error) {
	for redialled := false; ; redialled = true {
		s.locked(func() { s.dialog.LocalCSeq++ })
		d := s.state()
		path, err := s.agent.stack.Connect(ctx, s.subscriber(d))
		if err != nil {
			return nil, err
		}
		request := d.request(sipmsg.NOTIFY, d.LocalCSeq)
		addVia(request, d.Local, path.Transport)
		addHeader(request, "Contact", "<"+d.Contact+">")
		addHeader(request, "Event", s.event)
		addHeader(request, "Subscription-State", state)
		if !now.Place.IsZero() || now.Claim.Known() {
			setParts(request, part{contentType: pidfType, content: s.agent.config.Provider.presentity(d.Local, s.token, now).Encode()})
		}
		response, err := transact(ctx, path, request, func(*sipmsg.Response) {})
		if redialled || !errors.Is(err, errConnectionLost) {
			return response, err
		}
	}
}

// subscriber returns the target for a NOTIFY: the host that the SUBSCRIBE came from, over the same transport. Contact
// and Record-Route can choose only the port. Otherwise they could direct NOTIFYs at a third party (RFC 6665 §6.3), or
// turn off TLS.
func (s *subscription) subscriber(d Dialog) sipnet.Target {
	const plainPort = 5060
	flow := sipnet.Target{Transport: d.Transport, Address: d.Peer, Name: d.PeerName}
	next, ok := d.nextHop()
	host := strings.Trim(next.Host, "[]")
	behindNAT := d.Transport == sipnet.UDP && host != d.Peer.Addr().String()
	if !ok || behindNAT || s.agent.stack.Connected(flow) {
		return flow
	}
	port := cmp.Or(next.Port, plainPort)
	if d.Transport == sipnet.TLS {
		port, flow.Name = cmp.Or(next.Port, tlsPort), host
	}
	flow.Address = netip.AddrPortFrom(d.Peer.Addr(), uint16(port))
	return flow
}
