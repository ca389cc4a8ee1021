package e2e

import (
	"testing"

	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/internal/lab/psap"
	"github.com/emsvc/emsvc/terminal"
)

// shortPaging is the configuration of a PONA that pages for only a second.
const shortPaging = `ports = ["eth1"]` + lab.Address + lab.Routing + "[callback]\npage_for = \"1s\"\n"

// afterCall runs a test on a campus whose terminal has called and exited.
func afterCall(t *testing.T, test func(s *lab.Site, c *lab.Campus, centre *psap.PSAP, contact string)) {
	t.Helper()
	play(t, func(s *lab.Site) {
		c := s.Campus()
		centre := c.Outside.PSAP(lab.PSAPAddress)
		phone, call := connect(s, c.Terminal, centre, "--callback-wait", "0s")
		hangUp(phone, call)
		phone.Succeed()
		test(s, c, centre, call.Contact())
	})
}

func TestCallbackReachesALaterProcessThroughARestartedPONA(t *testing.T) {
	afterCall(t, func(s *lab.Site, c *lab.Campus, centre *psap.PSAP, contact string) {
		c.PONA.Stop()
		c.PONA.Start()
		c.PONA.AwaitReady()
		phone := c.Terminal.SOS("listen", "--auto-answer")
		s.ExpectCallback(phone, centre, contact)
		phone.Stop()
		lab.ExpectVoice("the caller", phone.Heard(), lab.PSAPPitch)
	})
}

func TestCallbackIsRefused(t *testing.T) {
	afterCall(t, func(s *lab.Site, c *lab.Campus, centre *psap.PSAP, contact string) {
		expectOutcome(s, callBack(centre, "sip:aaaaaaaaaaaaaaaaaaaaaaaaaa@"+lab.PONAAddress), 404)
		c.PONA.Reload(shortPaging)
		expectOutcome(s, callBack(centre, contact), 480)
		// The binding outlives the refusal. Paging gets its default time again, since sos may take over a second to start.
		c.PONA.Reload(`ports = ["eth1"]` + lab.Address + lab.Routing)
		s.ExpectCallback(c.Terminal.SOS("listen", "--auto-answer"), centre, contact)
	})
}

func TestCallbackIsCancelled(t *testing.T) {
	afterCall(t, func(s *lab.Site, c *lab.Campus, centre *psap.PSAP, contact string) {
		phone := c.Terminal.SOS("listen")
		callback := callBack(centre, contact)
		phone.Await(terminal.Callback)
		lab.Receive(s, "ringing", callback.Rings())
		hangUp(phone, callback)
		expectOutcome(s, callback, 487)
	})
}

func TestTerminalHangsUpACallback(t *testing.T) {
	afterCall(t, func(s *lab.Site, c *lab.Campus, centre *psap.PSAP, contact string) {
		phone := c.Terminal.SOS("listen", "--auto-answer")
		callback := callBack(centre, contact)
		expectOutcome(s, callback, 200)
		phone.Stop()
		lab.Receive(s, "the BYE", callback.Ended())
	})
}
