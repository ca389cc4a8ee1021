package e2e

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/gopacket/gopacket/pcapgo"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/internal/node"
	"github.com/emsvc/emsvc/internal/sys/ether"
	"github.com/emsvc/emsvc/internal/sys/lldp"
	"github.com/emsvc/emsvc/internal/test/testenv"
	"github.com/emsvc/emsvc/location"
)

// accessPoint is the configuration of a bridge whose port "down" is a radio, and whose uplink is on an ordinary switch.
const accessPoint = "ports = [\"br0\"]\nlldp = \"ask\"\n[port.down]\nmedium = \"802.11\"\n"

func behindSwitch(s *lab.Site) (pona top, between lab.Switch, ap, caller *lab.Host) {
	pona = newTop(s)
	between = s.Switch("switch")
	ap = s.Host("ap")
	between.Plug(pona.Host, "eth1")
	between.Plug(ap, "up")
	caller = plugTerminal(s, ap)
	lab.Must(ap.Bridge("br0", "up", "down"))
	pona.AwaitReady()
	return pona, between, ap, caller
}

func downPort(s node.Status) location.Location {
	return s.Ports[slices.IndexFunc(s.Ports, func(p node.PortStatus) bool { return p.Name == "down" })].Location
}

// awaitLocation waits until the location of the port "down" contains some text, and the PONA has checked it.
func awaitLocation(relay *lab.Daemon, place string) node.Status {
	return relay.Await("is at "+place, func(s node.Status) bool {
		return s.Verified && s.LocationCheck != node.VerdictPending && strings.Contains(downPort(s).String(), place)
	})
}

func medAddress(room string) string {
	return "configure med location address country US country-subdivision CO city Boulder street \"Pine Street\" number 1619 floor 3 room " + room
}

func TestRelayLearnsItsLocationFromLLDPD(t *testing.T) {
	play(t, func(s *lab.Site) {
		pona, between, ap, caller := behindSwitch(s)
		theirs := startLLDPD(t, s, between.Host, medAddress("301")+
			"\nconfigure med location coordinate latitude 40.02130N longitude 105.27150W altitude 1630 m datum WGS84", "-M", "4")
		ours := startLLDPD(t, s, ap, "")
		relay := ap.Relay(pona.Daemon, accessPoint)
		status := awaitLocation(relay, "1619 Pine Street, floor 3, room 301, Boulder, CO, US (40.0213, -105.2715)")
		lab.Expect(status.Switch.Heard && status.Switch.Port == "ap" && downPort(status).Radius == 1,
			"it has learned a radius of %v m from %v", downPort(status).Radius, status.Switch.ID)
		expectText("the status", relay.Command("status").Succeed(), "port ap: 1619 Pine Street", "location check: ")
		expectText("the status", relay.Command("status", "--json").Succeed(), `"location_check"`)
		expectText("the switch's neighbours", theirs.cli("show neighbors details"), "emsvc-relay", "Generic Endpoint (Class I)", "SysName:      ap")
		expectText("the neighbours of the relay's lldpd", ours.cli("show neighbors"), "SysName:      switch")

		// A terminal sends LLDP as if it were a switch. The relay's own lldpd shows that the frames have arrived.
		learned := strings.Count(relay.Log(), "learned by LLDP")
		startLLDPD(t, s, caller, medAddress("666"), "-M", "4")
		s.Await("the terminal is heard", func() bool { return strings.Contains(ours.cli("show neighbors"), caller.Name) })
		phone, call := connect(s, caller, pona.psap)
		lab.ExpectPlace(call, "3", "301")
		hangUp(phone, call)

		theirs.cli("configure med location address country US city Boulder floor 3 room 302")
		awaitLocation(relay, "room 302")
		lab.Expect(strings.Count(relay.Log(), "learned by LLDP") <= learned+1, "the terminal was believed")

		theirs.Stop()
		relay.Stop()
		relay.Start()
		lab.Expect(!awaitLocation(relay, "room 302").Switch.Heard, "a switch that is gone is heard")

		relay.Reload(lab.KeyFile + accessPoint + "[location]\nfloor = \"4\"\n")
		awaitLocation(relay, "floor 4, Boulder, US")
		relay.AwaitAlarm("but the switch says: floor 3, room 302")
	})
}

func TestRelayAsksASwitchThatTellsOnlyEndpoints(t *testing.T) {
	file, err := os.Open(testenv.Corpus(t, "sites/sg200.pcap"))
	testenv.Check(t, err)
	defer file.Close()
	capture, err := pcapgo.NewReader(file)
	testenv.Check(t, err)
	answer, _, err := capture.ReadPacketData()
	testenv.Check(t, err)
	play(t, func(s *lab.Site) {
		pona, between, ap, _ := behindSwitch(s)
		wire, err := between.Wire("ap")
		lab.Must(err)
		s.Defer(func() { _ = wire.Close() })
		go func() {
			for heard, err := wire.Capture(t.Context()); err == nil; heard, err = wire.Capture(t.Context()) {
				if n, _ := lldp.Decode(heard.Frame); n.MED && n.Endpoint {
					_ = wire.Send(answer) // If this fails, so does the wait below.
				}
			}
		}()
		awaitLocation(ap.Relay(pona.Daemon, accessPoint), "Karl-Liebknecht-Strase, building 42, Berlin, DE")
	})
}

func near(p location.Position, south, west float64) bool {
	return p.Known() && fmt.Sprintf("%.4f %.4f", -*p.Latitude, -*p.Longitude) == fmt.Sprintf("%.4f %.4f", south, west)
}

func TestMovingNodesFollowGPSD(t *testing.T) {
	play(t, func(s *lab.Site) {
		const follow = "gpsd = \"" + gpsdAddress + "\"\n"
		host, ship := s.Host("pona"), s.Host("ship")
		centre := s.Outside(host).PSAP(lab.PSAPAddress)
		_, ponaPort := s.Cable(ship, "up", host, "eth1")
		caller := plugTerminal(s, ship)
		pona := host.PONA(follow + "ports = [\"eth1\"]\n" + lab.Routing)
		pona.AwaitAlarm("does not answer: there is no position")
		startGPSD(t, s, host, 33.5, 71.75)
		receiver := startGPSD(t, s, ship, 33.5, 71.75)
		relay := ship.Relay(pona, follow+"ports = [\"up\", \"down\"]\n[location]\ncountry = \"CL\"\nname = \"MV Example\"\n")
		awaitLocation(relay, "MV Example, CL (-33.5, -71.75)")
		pona.Await("has a position", func(s node.Status) bool { return s.Ports[0].Moving && near(s.Ports[0].Location.Position, 33.5, 71.75) })

		tap := ponaPort.Tap()
		phone, call := connect(s, caller, centre)
		before := firstHop(tap, 33.5, 71.75)
		reports := strings.Count(pona.Log(), "relay registered")
		receiver.moveTo(33.501, 71.75)
		after := firstHop(tap, 33.501, 71.75)
		lab.Expect(after.Digest == before.Digest && strings.Count(pona.Log(), "relay registered") == reports, "a move took a new report")
		p := location.LCI(after.Position).Position()
		lab.Expect(p.Radius > 0 && p.Altitude != nil && *p.Altitude == 15, "the hop has %+v", p)
		pona.AwaitCount("chains_changed", 1)
		hangUp(phone, call)

		receiver.at.Store(nil)
		relay.AwaitAlarm("has no fix: calls carry the last position")
		receiver.Kill()
		relay.Kill()
		relay.Start()
		relay.AwaitAlarm("does not answer: calls carry the last position")
		awaitLocation(relay, "(-33.501, -71.75)")
	})
}

// firstHop waits for a caller's frame whose first hop is at a position.
func firstHop(tap *lab.Tap, south, west float64) chain.Hop {
	return tap.First("a hop at the position", func(f ether.Frame) bool {
		return f.Kind == chain.Up && f.Chain.Len() == 1 && near(location.LCI(f.Chain.Hop(0).Position).Position(), south, west)
	}).Chain.Hop(0)
}
