package lab

import (
	"context"
	"math/rand/v2"

	"github.com/emsvc/emsvc/internal/sys/netns"
)

// Switch is an ordinary Ethernet switch, without a relay.
type Switch struct{ *Host }

// Switch adds a [Switch].
func (s *Site) Switch(name string) Switch {
	h := s.Host(name)
	Must(h.Bridge("br0"))
	return Switch{h}
}

// Plug cables a host to the switch, whose port takes the host's name. It returns the host's end.
func (s Switch) Plug(h *Host, name string) Port {
	port, own := s.site.Cable(h, name, s.Host, h.Name)
	Must(s.Join("br0", own.Name))
	return port
}

// LossyCable joins two hosts by a cable that loses a share of the frames in each direction.
func (s *Site) LossyCable(a *Host, aName string, b *Host, bName string, loss float64, seed uint64) (Port, Port) {
	cable := s.Host(a.Name + "-" + b.Name)
	near, _ := s.Cable(a, aName, cable, "near")
	far, _ := s.Cable(b, bName, cable, "far")
	wires := [2]*netns.Wire{must(cable.Wire("near")), must(cable.Wire("far"))}
	for i, from := range wires {
		s.Defer(func() { _ = from.Close() }) // A socket has nothing to flush.
		go func() {
			for random := rand.New(rand.NewPCG(seed, uint64(i))); ; {
				captured, err := from.Capture(context.Background())
				if err != nil {
					return
				}
				if random.Float64() >= loss {
					_ = wires[1-i].Send(captured.Frame) // A failed send is one more lost frame.
				}
			}
		}()
	}
	return near, far
}
