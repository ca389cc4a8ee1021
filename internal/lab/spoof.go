package lab

import (
	"fmt"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/lab/psap"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
	"github.com/emsvc/emsvc/internal/sys/ether"
	"github.com/emsvc/emsvc/terminal"
)

// spoofSite is two rooms under one PONA. The caller is in one. In the other is an intruder, who can capture frames on the caller's
// cables.
type spoofSite struct {
	*Site
	transcript     *Transcript
	centre         *psap.PSAP
	pona, ap, near *Daemon // ap is the caller's access point, and near is the intruder's.
	air, trunk     Port    // air is the caller's port, and trunk is the PONA's port to ap.
	intruder       *RawTerminal
}

func playSpoof(s *Site, transcript *Transcript) {
	top := s.Host("pona")
	g := &spoofSite{Site: s, transcript: transcript, centre: s.Outside(top).PSAP(PSAPAddress), pona: top.PONA(`ports = ["eth*"]` + Address + Routing)}
	room := func(number, occupant string) (relay *Daemon, air, trunk Port) {
		h := s.Host("ap" + number)
		air, _ = s.Cable(s.Host(occupant), "wlan0", h, "wlan0")
		trunk, _ = s.Cable(top, "eth"+number, h, "eth0")
		relay = h.Relay(g.pona, fmt.Sprintf("ports = [\"wlan*\", \"eth0\"]%s[port.wlan0.location]\nfloor = %q\nroom = %q", Address, number[:1], number))
		relay.AwaitReady()
		return relay, air, trunk
	}
	var intruderPort Port
	g.ap, g.air, g.trunk = room("301", "terminal")
	g.near, intruderPort, _ = room("502", "intruder")
	g.intruder = intruderPort.RawTerminal()
	transcript.Step("The caller is in room 301. An intruder in room 502 has tapped the caller's cables, and stolen the key of the access point in 502.")

	trunk := g.trunk.Tap()
	phone := g.air.Host.SOS("call", "112", "--auto-answer")
	call := s.Answer(g.centre)
	phone.Await(terminal.Answered)
	ExpectPlace(call, "3", "301")
	speech := trunk.First("speech", func(f ether.Frame) bool { return IsSpeech(f) && f.Kind == chain.Up })

	g.forge(speech)
	g.copySetUps()
	g.replay(speech, trunk)
	g.announce()

	Must(call.Hangup())
	phone.Await(terminal.Ended)
	s.ExpectCallback(phone, g.centre, call.Contact())
	Expect(g.pona.Count("chains_changed") == 0, "a connection was moved")
	g.intruder.solicit() // The capture is then complete.
	for _, f := range g.intruder.Frames() {
		Expect(!IsSpeech(f) || f.Kind != chain.Down || f.Connection != speech.Connection, "the intruder was sent the caller's audio")
	}
	transcript.Step("The caller's call has gone on all the while. Its callback rings in room 301, and none of its audio went to 502.")
}

// attempt runs one of the intruder's attempts, waits until a daemon has counted it, and prints the counter.
func (g *spoofSite) attempt(by *Daemon, counter, what string, try func()) {
	before := by.Count(counter)
	try()
	by.AwaitCount(counter, before+1)
	g.transcript.StepWithDetail(what, fmt.Sprintf("%s: %s %d", by.Host.Name, counter, by.Count(counter)))
}

// expectCallFrom answers the PSAP's next call, checks its floor and room, and hangs up.
func (g *spoofSite) expectCallFrom(floor, room string) {
	call := g.Answer(g.centre)
	ExpectPlace(call, floor, room)
	g.Await("the PSAP can hang up", func() bool { return call.Hangup() == nil })
}

// forge makes calls from the intruder's room whose chains claim the caller's room.
func (g *spoofSite) forge(speech ether.Frame) {
	offer := g.air.RawTerminal().Offer
	hop := speech.Chain.Hop(0)
	stolen := chain.Key(must(sitekey.ReadCredentials(g.near.Host.File("relay.key"))).HopKey)
	for _, forgery := range []struct {
		what  string
		chain func(chain.ConnectionID) chain.Chain
	}{
		{"a forged hop", func(id chain.ConnectionID) chain.Chain { return chain.Chain{}.Push(hop, chain.Key{}, id) }},
		{"a hop tagged with the stolen key", func(id chain.ConnectionID) chain.Chain { return chain.Chain{}.Push(hop, stolen, id) }},
		{"the caller's own chain", func(chain.ConnectionID) chain.Chain { return speech.Chain }},
	} {
		g.attempt(g.pona, "calls_forged_hop", "It calls with "+forgery.what+", to seem to be in 301. The PSAP is told 502.", func() {
			f := SetUp(offer)
			f.Chain = forgery.chain(f.Connection)
			g.intruder.SendUp(f)
			g.expectCallFrom("5", "502")
		})
	}
}

// copySetUps delivers a set-up from room 301 through room 502 before the genuine one is sent.
func (g *spoofSite) copySetUps() {
	victim := g.air.RawTerminal()
	f := SetUp(victim.Offer)
	g.attempt(g.pona, "refused_misdelivered", "It copies a new call's set-up, and delivers that first. The copy is refused.", func() { g.intruder.SendUp(f) })
	g.attempt(g.pona, "frames_held", "It does so again, under a hop that names 301. The copy is held back, and the PSAP is told 301.", func() {
		disguised := f
		disguised.Chain = f.Chain.Push(chain.Hop{Node: victim.Offer.Node, Port: victim.Offer.Port}, chain.Key{}, f.Connection)
		g.intruder.SendUp(disguised)
		victim.SendUp(f)
		g.expectCallFrom("3", "301")
	})
	g.pona.AwaitCount("refused_replayed", 1)
}

// replay sends captured speech again, first up and then down.
func (g *spoofSite) replay(speech ether.Frame, trunk *Tap) {
	g.attempt(g.pona, "refused_replayed", "It replays the caller's speech from 502, to draw the call there.", func() { g.intruder.SendUp(speech.Frame) })
	g.attempt(g.ap, "drop_tag", "It uses the caller's chain to send frames of its own down to the terminal.", func() {
		f := trunk.First("speech", func(f ether.Frame) bool { return IsSpeech(f) && f.Kind == chain.Down })
		f.Connection++
		trunk.Send(f)
	})
}

// announce starts another site's PONA next to the caller's access point.
func (g *spoofSite) announce() {
	g.attempt(g.ap, "false_announcement", "It runs a PONA of its own next to the caller's access point, which does not follow it.", func() {
		h := g.Host("false-pona")
		g.Cable(h, "eth1", g.ap.Host, "wlan1")
		h.PONA("ports = [\"eth1\"]\n[sip]\nlisten = \"127.0.0.1:5060\"\n[routing]\ndefault = [\"sip:127.0.0.1:5080\"]")
	})
	uplink := g.ap.Status().Uplink
	Expect(uplink.PONA == g.pona.Host.Node, "the access point follows %s", uplink.PONA)
}
