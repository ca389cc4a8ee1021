package e2e

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/emsvc/emsvc/internal/lab"
)

func startTrace(s *lab.Site, d *lab.Daemon, args ...string) *lab.Process {
	tracer := d.Command(append([]string{"trace"}, args...)...)
	s.Await("the trace has begun", func() bool { return strings.Contains(tracer.Log(), "tracing") })
	return tracer
}

func TestTraceShowsACallAndADrop(t *testing.T) {
	t.Parallel()
	play(t, func(s *lab.Site) {
		c := s.Campus()
		centre := c.Outside.PSAP(lab.PSAPAddress)
		atAP := startTrace(s, c.AP, "--kind", "up,down", "--port", "wlan*")
		atSwitch := startTrace(s, c.Switch, "--kind", "up", "--port", "eth3", "--count", "1", "--json")
		atPONA := startTrace(s, c.PONA, "--kind", "down", "--count", "1")
		second := c.AP.Command("trace")
		lab.Expect(second.Wait() == 1, "two traces ran at once")
		expectText("the refusal", second.Log(), "being traced already")

		c.AP.Stop() // The trace reads the datapath, and needs no daemon.
		phone, _ := connect(s, c.Terminal, centre)
		s.Await("both ways are shown", func() bool { return strings.Contains(atAP.Output(), "popped_tc") })
		atAP.Interrupt()
		expectText("the access point's trace", atAP.Succeed(), "wlan0 > eth0", "pushed_tc", " set-up ", "eth0 > wlan0")
		expectText("the PONA's trace", atPONA.Succeed(), "> eth1", "popped_tc")
		var line struct {
			Port, Verdict, Exit string
			Frame               struct{ Hops []struct{ Medium string } }
		}
		lab.Must(json.Unmarshal([]byte(atSwitch.Succeed()), &line))
		lab.Expect(line.Port == "eth3" && line.Verdict == "pushed_xdp" && line.Exit == "eth0" && len(line.Frame.Hops) == 1, "the switch saw %+v", line)

		lab.Expect(c.Switch.Command("trace", "--connection", "none", "--duration", "50ms").Wait() == 1, "an empty trace succeeded")
		phone.Stop()

		drops := startTrace(s, c.AP, "--dropped", "--port", "wlan0", "--kind", "up", "--count", "1")
		wire, err := c.Terminal.Wire("wlan0")
		lab.Must(err)
		defer wire.Close()
		lab.Must(wire.Send([]byte("\x02\x00\x00\x00\x00\x99\x02\x00\x00\x00\x00\x77\x88\xb5\x45\x01\x01\x00\x00\x00\x01\x00connecti")))
		expectText("the trace of drops", drops.Succeed(), "drop_truncated", "from 02:00:00:00:00:77", "its header says 272")
	})
}
