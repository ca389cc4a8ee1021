package lab

import (
	"slices"
	"time"

	"github.com/emsvc/emsvc/internal/node"
	"github.com/emsvc/emsvc/terminal"
)

// These are the longest silences allowed when the uplink loses its carrier, and when it fails with the carrier still up.
const (
	carrierSilence = 100 * time.Millisecond
	deathSilence   = time.Second
)

func playFailover(s *Site, transcript *Transcript) {
	top, access, caller := s.Host("pona"), s.Host("ap"), s.Host("terminal")
	centre := s.Outside(top).PSAP(PSAPAddress)
	air, _ := s.Cable(caller, "wlan0", access, "wlan0")
	pona := top.PONA(`ports = ["west", "east"]` + Address + Routing)
	switches := map[string]Switch{}
	for _, side := range []string{"west", "east"} {
		h := s.Host(side)
		switches[side] = s.Switch("switch-" + side)
		switches[side].Plug(access, side)
		switches[side].Plug(h, "down")
		s.Cable(h, "up", top, side)
		h.Relay(pona, `ports = ["up", "down"]`)
	}
	ap := access.Relay(pona, `ports = ["wlan0", "west", "east"]`)
	// uplink waits until the access point has both an uplink and a standby, and returns the uplink's port.
	uplink := func() string {
		return ap.Await("has a standby", func(s node.Status) bool {
			return s.Verified && s.Uplink.Live && slices.ContainsFunc(s.Neighbours, func(n node.NeighbourStatus) bool { return n.Standby })
		}).Uplink.Port
	}
	uplink()
	transcript.StepWithDetail("The access point has two uplinks, each through an ordinary switch.",
		"               ┌─ switch ── west ─┐\nterminal ── ap ┤                  ├ pona ══ psap\n               └─ switch ── east ─┘")

	phone := caller.SOS("call", "112", "--auto-answer")
	call := s.Answer(centre)
	phone.Await(terminal.Answered)
	meter := s.Meter(air, pona)
	transcript.Step("A call is up, through %s.", uplink())

	cut := func(what string, plug func(side string) string, limit time.Duration) {
		side := uplink()
		up, down := meter.During(15, func() { Must(switches[side].SetUp(plug(side), false)) })
		transcript.StepWithDetail(what+" The call moves to "+ap.Status().Uplink.Port+".", describe(up, down))
		Expect(ap.Status().Uplink.Port != side, "the uplink is still %s", side)
		transcript.expectFast(max(up.Silence, down.Silence) <= limit, "the silence was longer than %v", limit)
		Must(switches[side].SetUp(plug(side), true))
	}
	cut("The uplink's cable is pulled.", func(string) string { return access.Name }, carrierSilence)
	cut("Then the uplink fails beyond its switch, so the carrier stays up.", func(side string) string { return side }, deathSilence)

	up, down := meter.During(25, ap.Kill)
	transcript.StepWithDetail("The access point's daemon is killed. Its kernel keeps forwarding.", describe(up, down))
	Expect(up.Lost+down.Lost == 0, "frames were lost")

	Must(call.Hangup())
	phone.Await(terminal.Ended)
	s.ExpectCallback(phone, centre, call.Contact())
	Expect(pona.Count("calls_placed") == 1, "the call was made again")
	transcript.Step("It was one call throughout, and the callback finds the terminal.")
}

func describe(up, down SpeechStats) string {
	return "up:   " + up.String() + "\ndown: " + down.String()
}
