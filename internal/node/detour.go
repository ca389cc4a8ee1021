package node

import (
	"time"

	"github.com/emsvc/emsvc/bpf"
	"github.com/emsvc/emsvc/chain"
)

// detourGrace is ample time for a new router to hear and probe its neighbours.
const detourGrace = 3 * time.Second

// inheritedDetour is the detour of an earlier router. Calls may be using it, so it stays in the datapath
// until the new router has had time to find its own.
type inheritedDetour struct {
	uplink bpf.Uplink
	mark   chain.Mark
	until  time.Time
}

// detour returns the next hop towards a second PONA, and the mark of the uplink's PONA. The datapath sends a frame
// over the detour if its caller has asked to avoid that mark. Both results are zero if there is no detour.
func (l *loop) detour() (bpf.Uplink, chain.Mark) {
	to := l.route.Detour
	if p := l.ports.byNumber(to.Port); p != nil {
		l.inheritedDetour = inheritedDetour{}
		return bpf.Uplink{Exit: p.settings.Exit, NextHop: to.Address, VLAN: to.VLAN}, chain.MarkOf(l.route.Origin)
	}
	old := l.inheritedDetour
	if time.Now().Before(old.until) && l.ports.byIfindex(old.uplink.Exit.Ifindex) != nil {
		return old.uplink, old.mark
	}
	return bpf.Uplink{}, 0
}
