package lab

import (
	"context"
	"time"

	"github.com/vishvananda/netlink"
)

// Load sends frames from a port at a steady rate, until it is stopped or [waitTimeout] has passed.
func (p Port) Load(perSecond int, frame func() []byte) (stop func()) {
	wire := must(p.Host.Wire(p.Name))
	ctx, cancel := context.WithTimeout(p.Host.site.ctx, waitTimeout)
	done := make(chan struct{})
	go func() {
		defer close(done)
		defer wire.Close()
		tick := time.Tick(time.Millisecond)
		for start, sent := time.Now(), 0; ctx.Err() == nil; <-tick {
			due := int(time.Since(start).Seconds() * float64(perSecond))
			for sent = max(sent, due-perSecond/50); sent < due; sent++ { // After a stall, catch up by at most 20 ms.
				_ = wire.Send(frame()) // A full queue is the purpose of the load.
			}
		}
	}()
	stop = func() {
		cancel()
		<-done
	}
	p.Host.site.Defer(stop)
	return stop
}

var shaper = netlink.MakeHandle(1, 0)

// Shape limits the rate at which a port sends. It uses a token bucket with a FIFO queue of about 100 full-sized frames.
func (p Port) Shape(bitsPerSecond uint64) {
	const frames, burst = 100, 3000
	Must(p.Host.OnLink(p.Name, func(link netlink.Link) error {
		if err := netlink.LinkSetTxQLen(link, frames); err != nil {
			return err
		}
		return netlink.QdiscAdd(&netlink.Tbf{
			QdiscAttrs: netlink.QdiscAttrs{LinkIndex: link.Attrs().Index, Handle: shaper, Parent: netlink.HANDLE_ROOT},
			Rate:       bitsPerSecond / 8, Limit: frames * 1500, Buffer: netlink.Xmittime(bitsPerSecond/8, burst),
		})
	}))
}

// Prioritise replaces the FIFO of a shaped port by pfifo_fast.
func (p Port) Prioritise() {
	Must(p.Host.OnLink(p.Name, func(link netlink.Link) error {
		return netlink.QdiscReplace(&netlink.GenericQdisc{
			QdiscType: "pfifo_fast", QdiscAttrs: netlink.QdiscAttrs{LinkIndex: link.Attrs().Index, Parent: shaper | 1},
		})
	}))
}
