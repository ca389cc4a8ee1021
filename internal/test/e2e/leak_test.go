package e2e

import (
	"context"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/daemon/control"
	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/internal/lab/psap"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/pona"
	"github.com/emsvc/emsvc/internal/sys/ether"
	"github.com/emsvc/emsvc/internal/sys/netns"
	"github.com/emsvc/emsvc/internal/test/testenv"
	"github.com/emsvc/emsvc/internal/voip/codec"
)

// callerPool is many terminals on one port. Each hangs up as soon as its call rings, is answered or fails.
type callerPool struct {
	rawTerminal *lab.RawTerminal
	wire        *netns.Wire
	conns       map[chain.ConnectionID]*pooledCaller
	made        int
}

type pooledCaller struct {
	*connection.Conn
	address chain.MAC
	leaving bool
}

func (c *callerPool) dial() {
	keys, err := connection.NewKeys(c.rawTerminal.Offer.SiteKey)
	lab.Must(err)
	c.made++
	m := &pooledCaller{Conn: connection.Dial(keys), address: chain.MAC{6, 4: byte(c.made >> 8), 5: byte(c.made)}}
	m.HandTo(connection.Handover{Node: c.rawTerminal.Offer.Node, Port: c.rawTerminal.Offer.Port})
	m.Send(connection.Message{Type: connection.Call, CallID: 1, Target: "112", Formats: codec.Describe(codec.MuLaw.Codec(), codec.Text)})
	c.conns[keys.ID()] = m
}

func (c *callerPool) step() {
	for id, m := range c.conns {
		for _, f := range m.Flush(time.Now()) {
			addressed := c.rawTerminal.Address(f)
			addressed.Source = m.address
			c.rawTerminal.Send(addressed)
		}
		if m.leaving && !m.Pending() {
			delete(c.conns, id)
		}
	}
	ctx, cancel := context.WithTimeout(context.Background(), 20*time.Millisecond)
	defer cancel()
	captured, _ := c.wire.Capture(ctx) // If nothing arrives, the next step retransmits what is due.
	f, _ := ether.Decode(captured.Frame, chain.Ethertype)
	if m := c.conns[f.Connection]; m != nil && f.Kind == chain.Down {
		received, _ := m.Receive(time.Now(), f.Frame)
		if message := received.Message; message != nil && !m.leaving && message.Type != connection.Proceeding && message.Type != connection.Media {
			m.leaving = true
			m.Send(connection.Message{Type: connection.End, CallID: 1})
		}
	}
}

// resources is what a PONA has in use.
type resources struct{ calls, goroutines, descriptors, udpPorts int }

// within reports whether r exceeds limit in nothing. The sample from before the calls may
// include a short-lived goroutine or descriptor, so the two need not become equal.
func (r resources) within(limit resources) bool {
	return r.calls <= limit.calls && r.goroutines <= limit.goroutines && r.descriptors <= limit.descriptors && r.udpPorts <= limit.udpPorts
}

func TestTenThousandCallsLeaveNothingBehind(t *testing.T) {
	const calls, atOnce = 10_000, 16
	play(t, func(s *lab.Site) {
		top := newTop(s)
		port, _ := s.Cable(s.Host("crowd"), "eth0", top.Host, "eth1")
		top.Reload("ports = [\"eth1\"]\n[limits]\nedge_frames_per_second = 100_000" + lab.Address + lab.Routing)
		wire, err := port.Host.Wire(port.Name)
		lab.Must(err)
		defer wire.Close()
		go func() {
			responses := []func(*psap.Call) error{
				func(c *psap.Call) error { return c.Answer(lab.PSAPPitch) }, (*psap.Call).Ring,
				func(c *psap.Call) error { return c.Respond(503, "Service Unavailable") },
			}
			for n := 0; ; n++ {
				select {
				case call := <-top.psap.Calls():
					_ = responses[n%len(responses)](call) // A failure shows in the counters below.
				case <-t.Context().Done():
					return
				}
			}
		}()
		use := func() resources {
			status, err := control.Ask[pona.Status](top.Host.File("state"))
			lab.Must(err)
			descriptors, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", top.PID()))
			lab.Must(err)
			udpPorts := strings.Count(run(t, top.Host, "ss -Hlun"), "\n")
			return resources{int(status.Calls), status.Goroutines, len(descriptors), udpPorts}
		}
		top.AwaitRoute()
		before := use()
		s.Await("the PONA is at rest", func() bool {
			was := before
			before = use()
			return before == was
		})

		c := &callerPool{rawTerminal: port.RawTerminal(), wire: wire, conns: map[chain.ConnectionID]*pooledCaller{}}
		for lastDial := time.Now(); c.made < calls || len(c.conns) > 0; c.step() {
			lab.Expect(time.Since(lastDial) < 2*testenv.Timeout, "stuck after %d calls", c.made)
			if c.made < calls && len(c.conns) < atOnce {
				c.dial()
				lastDial = time.Now()
			}
		}
		counts := top.Status().Counters
		lab.Expect(counts["calls_placed"] == calls && min(counts["calls_answered"], counts["route_failures"]) > calls/4, "the counts are %v", counts)
		defer func() { t.Logf("before: %+v; after: %+v", before, use()) }()
		s.Await("all is as before", func() bool { return use().within(before) })
	})
}
