package node

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/emsvc/emsvc/internal/sys/gpsd"
	"github.com/emsvc/emsvc/location"
)

// receiver is a moving node's gpsd.
type receiver struct {
	address  string // that is being followed
	stop     context.CancelFunc
	position location.LCI // the last
	problem  string
}

// inheritPosition takes over what the datapath has, so that a restart without a fix loses nothing.
func (n *Node) inheritPosition() error {
	ports, err := n.datapath.Ports()
	for _, old := range ports {
		if p := n.portAt(old.Ifindex); p != nil && p.report.Moving && p.report.Digest == old.Hop.Digest {
			n.moveTo(old.Hop.Position)
		}
	}
	return err
}

// followGPSD starts or stops following, as the configuration says.
func (n *Node) followGPSD(ctx context.Context) {
	r := &n.gpsd
	if r.address == n.config.GPSD {
		return
	}
	if r.stop != nil {
		r.stop()
	}
	if r.address, r.stop, r.problem = n.config.GPSD, nil, ""; r.address == "" {
		r.position = location.LCI{}
		return
	}
	ctx, r.stop = context.WithCancel(ctx)
	go gpsd.Follow(ctx, r.address, func(state gpsd.State) {
		n.act(func(time.Time) {
			if ctx.Err() == nil {
				r.problem = state.Problem
				n.moveTo(state.Position.LCI())
			}
		})
	})
}

// moveTo changes only the hops: the PONA needs no new report.
func (n *Node) moveTo(position location.LCI) {
	n.gpsd.position = cmp.Or(position, n.gpsd.position)
	for _, p := range n.ports {
		if p.report.Moving {
			p.settings.Hop.Position = cmp.Or(n.gpsd.position, p.settings.Hop.Position)
		}
	}
}

func (r *receiver) alarm() string {
	return fmt.Sprintf("gpsd at %s %s: %s", r.address, r.problem,
		either(r.position != location.LCI{}, "calls carry the last position", "there is no position from it yet"))
}
