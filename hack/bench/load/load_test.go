package load

import (
	"testing"

	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/internal/test/testenv"
)

func TestCallAndCallbackThroughARelay(t *testing.T) {
	testenv.Root(t)
	testenv.Check(t, Run(func(in *lab.Site) {
		s, calls := NewSite(in, Options{Ports: 2, Relay: true}), make(chan *Call, 1)
		s.PSAP.OnInvite(func(c *Call) { calls <- c })
		cpu, caller := CPU(in, s.PONA.PID()), s.Connect(1)[0]
		call := lab.Receive(in, "the INVITE", calls)
		lab.Expect(call.Device == caller.MAC, "the INVITE names %s", call.Device)
		s.Swarm.HangUp(caller)
		s.Await("the BYE", func() bool { return s.PSAP.Calls() == 0 })

		callback := s.PSAP.CallBack(call)
		s.Clock.Talk(true)
		s.Await("the PSAP hears", func() bool { return s.PSAP.Speech().Heard > 0 })
		s.Await("the terminal hears", func() bool { return s.Swarm.Speech().Heard > 0 })
		s.PSAP.HangUp(callback)
		s.Await("the callback ends", func() bool { p := caller.Progress(); return p.CalledBack && !p.Ended.IsZero() })
		lab.Expect(cpu() > 0 && Memory(s.PONA.PID(), "VmRSS") > 1<<20, "the PONA has used nothing")
	}))
}
