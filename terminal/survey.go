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
	callSurvey, idleSurvey = 500 * time.Millisecond, 10 * time.Second
	// A frame is taken to have come over the link as it was no longer ago than this.
	linkAge = 100 * time.Millisecond
)

// surveyor looks at the interfaces, out of the way of calls.
type surveyor struct {
	*Terminal
	listener  *lldp.Socket // nil if there can be none
	cables    map[int]*cable
	sights    map[int]sight
	looked    time.Time
	published map[int]sight // the sights, with their neighbours
}

type heardFrame struct {
	ifindex int
	lldp.Neighbour
}

func (t *Terminal) survey(ctx context.Context) {
	s, heard := surveyor{Terminal: t}, make(chan heardFrame, 16)
	var err error
	if s.listener, err = lldp.Listen(0); err != nil {
		t.config.Log.Warn("calls will not name the switch port", "error", err)
	} else {
		t.tasks.Go(func() {
			s.listener.Serve(ctx, func(ifindex int, n lldp.Neighbour) { nowait.Send(heard, heardFrame{ifindex, n}) })
		})
	}
	for s.look(); ; {
		next := s.looked.Add(s.publish())
		select {
		case <-ctx.Done():
			return
		case <-t.resurvey:
			s.look()
		case <-time.After(time.Until(next)):
			s.look()
		case f := <-heard:
			if time.Since(s.looked) > linkAge {
				s.look()
			}
			if c := s.cables[f.ifindex]; c != nil {
				c.hear(f.Neighbour)
			}
		}
	}
}

func (s *surveyor) look() {
	associatedWith, cables := stations(), map[int]*cable{}
	s.sights = map[int]sight{}
	attachments, _ := s.links.list(0) // the next look may do better
	for _, a := range attachments {
		bssid, radio := associatedWith(a.ifindex)
		s.sights[a.ifindex] = sight{bssid: bssid, address: addressOf(a.ifindex)}
		if radio { // on the air, any station can send LLDP
			continue
		}
		c := s.cables[a.ifindex]
		if c == nil || c.attachment != a {
			if c = newCable(a, s.config); s.listener != nil {
				_ = s.listener.Join(a.ifindex) // many interfaces pass it anyway
			}
		}
		cables[a.ifindex] = c
	}
	s.cables, s.looked = cables, time.Now()
}

// publish gives the phone what has been seen, asks the switch if a call needs it, and returns when to look again.
func (s *surveyor) publish() time.Duration {
	sights := map[int]sight{}
	for ifindex, seen := range s.sights {
		if c := s.cables[ifindex]; c != nil {
			seen.neighbour = c.learner.Learned.ID
		}
		if sights[ifindex] = seen; seen != s.published[ifindex] {
			s.config.Log.Debug("seen", "ifindex", ifindex, "bssid", seen.bssid, "chassis", seen.neighbour.Chassis, "port", seen.neighbour.Port, "address", seen.address)
		}
	}
	s.published = sights
	var (
		ifindex int
		inCall  bool
	)
	s.act(func(time.Time) {
		s.phone.around.sights, s.phone.around.seen = sights, s.looked
		ifindex, inCall = s.phone.inUse()
	})
	nowait.Wake(s.surveyed)
	if c, now := s.cables[ifindex], time.Now(); c != nil && s.listener != nil && !c.learner.Confirmed(now) {
		s.listener.Send(ifindex, c.asker.Due(now, false))
	}
	if inCall {
		return callSurvey
	}
	return idleSurvey
}

// addressOf returns an address that may say which subnet an interface is on, IPv4 if there is one.
func addressOf(ifindex int) (best string) {
	addresses, _ := (&net.Interface{Index: ifindex}).Addrs() // none, then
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
		t.act(func(time.Time) { t.phone.around.position = state.Position.LCI() })
		if state.Problem != problem && state.Problem != "" {
			t.config.Log.Warn("gpsd "+state.Problem, "address", t.config.GPSD)
		}
		problem = state.Problem
	})
}
