package terminal

import (
	"context"
	"net"
	"net/netip"
	"time"

	"github.com/emsvc/emsvc/internal/sys/gpsd"
	"github.com/emsvc/emsvc/internal/sys/lldp"
	"github.com/emsvc/emsvc/internal/util/nowait"
)

const (
	callObserveInterval, idleObserveInterval = 500 * time.Millisecond, 10 * time.Second
	// linkAge is how old the list of interfaces may be when an LLDP frame is matched to a link.
	linkAge = 100 * time.Millisecond
)

// linkObserver finds out each interface's BSSID, IP address and LLDP neighbour, which help the PONA to locate the
// caller. It runs in its own goroutine, so that no call waits for it.
type linkObserver struct {
	*Terminal
	listener     *lldp.Socket // nil if the socket cannot be opened
	wiredPorts   map[int]*wiredPort
	observations map[int]observation
	observedAt   time.Time
	published    map[int]observation // the observations, with their LLDP neighbours
}

type lldpFrame struct {
	ifindex int
	lldp.Neighbour
}

func (t *Terminal) observeLinks(ctx context.Context) {
	s, frames := linkObserver{Terminal: t}, make(chan lldpFrame, 16)
	var err error
	s.listener, err = lldp.Listen(0)
	if err != nil {
		t.config.Log.Warn("calls will not name the switch port", "error", err)
	} else {
		t.spawn(func() {
			s.listener.Serve(ctx, func(ifindex int, n lldp.Neighbour) { nowait.Send(frames, lldpFrame{ifindex, n}) })
		})
	}
	s.observe()
	for {
		next := s.observedAt.Add(s.publish())
		select {
		case <-ctx.Done():
			return
		case <-t.observeNow:
			s.observe()
		case <-time.After(time.Until(next)):
			s.observe()
		case f := <-frames:
			if time.Since(s.observedAt) > linkAge {
				s.observe()
			}
			if c := s.wiredPorts[f.ifindex]; c != nil {
				c.receive(f.Neighbour)
			}
		}
	}
}

func (s *linkObserver) observe() {
	associatedWith, wiredPorts := bssidReader(), map[int]*wiredPort{}
	s.observations = map[int]observation{}
	interfaces, _ := s.links.list(0) // the next round tries again
	for _, a := range interfaces {
		bssid, radio := associatedWith(a.ifindex)
		s.observations[a.ifindex] = observation{bssid: bssid, address: addressOf(a.ifindex)}
		if radio { // LLDP is ignored on Wi-Fi, where any station can send it
			continue
		}
		c := s.wiredPorts[a.ifindex]
		if c == nil || c.netInterface != a {
			c = newWiredPort(a, s.config)
			if s.listener != nil {
				_ = s.listener.Join(a.ifindex) // many interfaces receive the multicast group without joining
			}
		}
		wiredPorts[a.ifindex] = c
	}
	s.wiredPorts, s.observedAt = wiredPorts, time.Now()
}

// publish gives the phone the observations, and prompts the switch for LLDP if a call needs it. It returns how soon to
// observe again.
func (s *linkObserver) publish() time.Duration {
	observations := map[int]observation{}
	for ifindex, seen := range s.observations {
		if c := s.wiredPorts[ifindex]; c != nil {
			seen.neighbour = c.learner.Learned.ID
		}
		observations[ifindex] = seen
		if seen != s.published[ifindex] {
			s.config.Log.Debug("seen", "ifindex", ifindex, "bssid", seen.bssid, "chassis", seen.neighbour.Chassis, "port", seen.neighbour.Port, "address", seen.address)
		}
	}
	s.published = observations
	var (
		ifindex int
		inCall  bool
	)
	s.act(func(time.Time) {
		s.phone.inputs.observations, s.phone.inputs.observedAt = observations, s.observedAt
		ifindex, inCall = s.phone.inUse()
	})
	s.observed.Raise()
	if c, now := s.wiredPorts[ifindex], time.Now(); c != nil && s.listener != nil && !c.learner.Confirmed(now) {
		s.listener.Send(ifindex, c.asker.Due(now, false))
	}
	if inCall {
		return callObserveInterval
	}
	return idleObserveInterval
}

// addressOf returns an address that may say which subnet an interface is on, IPv4 if there is one.
func addressOf(ifindex int) (best string) {
	addresses, _ := (&net.Interface{Index: ifindex}).Addrs() // an error leaves the address unknown
	for _, address := range addresses {
		prefix, err := netip.ParsePrefix(address.String())
		switch ip := prefix.Addr(); {
		case err != nil || !ip.IsGlobalUnicast():
		case ip.Is4():
			return ip.String()
		case best == "":
			best = ip.String()
		}
	}
	return best
}

func (t *Terminal) followGPSD(ctx context.Context) {
	problem := ""
	gpsd.Follow(ctx, t.config.GPSD, func(state gpsd.State) {
		t.act(func(time.Time) { t.phone.inputs.position = state.Position.LCI() })
		if state.Problem != problem && state.Problem != "" {
			t.config.Log.Warn("gpsd "+state.Problem, "address", t.config.GPSD)
		}
		problem = state.Problem
	})
}
