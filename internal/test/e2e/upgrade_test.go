package e2e

import (
	"fmt"
	"regexp"
	"strings"
	"testing"

	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/internal/lab/psap"
	"github.com/emsvc/emsvc/internal/node"
	"github.com/emsvc/emsvc/internal/test/testenv"
)

const (
	// metricsOnLoopback makes a relay serve /metrics. A PONA does so by default.
	metricsOnLoopback = "[console]\nlisten = \"127.0.0.1:8081\"\n"
	// upgradeNumbers gives a PONA callback numbers (ELINs), whose assignments must survive the upgrade.
	upgradeNumbers = "[callback]\nnumbers = [\"+13035550100\", \"+13035550101\", \"+13035550102\"]\ntrunks = [\"192.0.2.2\"]\n"
)

var upgradeNumber = regexp.MustCompile(`\+1303555010\d`)

// TestUpgradeFromTheRelease starts sites on the commit that hack/released names, and upgrades one daemon at a time
// to the working tree's build while calls are up. The terminals stay on the release.
func TestUpgradeFromTheRelease(t *testing.T) {
	testenv.Root(t)
	testenv.Program(t, "nats-server")
	release := buildRelease(t)
	t.Parallel()
	for name, scenario := range map[string]func(*rollout){"one PONA": upgradeOnePONA, "cluster": upgradeCluster} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := &rollout{t: t, release: release}
			runSiteWith(t, r.folderOf, func(s *lab.Site) {
				r.Site = s
				scenario(r)
			})
		})
	}
}

// upgradeOnePONA has no second PONA to take the call over, so the new process must resume it from the release's files.
func upgradeOnePONA(r *rollout) {
	c := r.Campus()
	centre := c.Outside.PSAP(lab.PSAPAddress)
	phone, call := connect(r.Site, c.Terminal, centre)
	talk := conversation{"the terminal's call", call, phone.Heard}
	talk.expectSpeech(r.Site)

	r.upgradeDaemon(c.PONA, "pona")
	talk.expectSpeech(r.Site)
	lab.Expect(c.PONA.Count("calls_picked_up") == 1, "the new PONA has not resumed the call")
	for _, relay := range []*lab.Daemon{c.Switch, c.AP} {
		r.upgradeDaemon(relay, "relay")
		talk.expectSpeech(r.Site)
	}
	talk.expectRoom("3", "301")
	lab.Expect(len(centre.Calls()) == 0, "the PSAP got another call")

	hangUp(phone, call)
	r.ExpectCallback(phone, centre, call.Contact())
	phone.Stop()
	call = r.Dial(c.Terminal, centre, "112")
	expectChain(call, "VVV")
	lab.ExpectPlace(call, "3", "301")
}

// building is the site of the cluster's upgrade. Each relay attaches to the kernel in a different way.
// Only the imported location database knows the rooms.
//
//	west PONA ─┬─ core (XDP) ── riser (clsact) ── edge (tc, gateway) ─┬─ room301: terminal
//	east PONA ─┘                                                      ├─ room302: SIP phone
//	                                                                  └─ room303: another terminal
type building struct {
	*rollout
	*lab.PONAPair
	centre            *psap.PSAP
	core, riser, edge *lab.Daemon
	gateway           *lab.Gateway
	caller, visitor   *lab.Host
	deskPhone         *psap.PSAP
}

func newBuilding(r *rollout) *building {
	b := &building{rollout: r, PONAPair: r.PONAPair(true, lab.ToPSAP+upgradeNumbers)}
	b.centre = b.Centre.PSAP(lab.PSAPAddress)

	core, riser, edge := r.Host("core"), r.Host("riser"), r.Host("edge")
	b.West.LAN.Plug(core, "up-west")
	b.East.LAN.Plug(core, "up-east")
	riserUplink, _ := r.Cable(riser, "up", core, "down")
	riserUplink.AcceptXDP()
	r.Cable(edge, "up", riser, "down")
	lab.Must(edge.Bridge("br0"))
	lab.Port{Host: edge, Name: "br0"}.AddAddress("10.0.0.1/24")
	b.core = core.Relay(b.West.Daemon, "ports = [\"up*\", \"down\"]\nhook = \"xdp\"\n"+metricsOnLoopback)
	b.riser = riser.Relay(b.East.Daemon, "ports = [\"up\", \"down\"]\nclsact = true\n"+metricsOnLoopback)
	b.edge = edge.Relay(b.West.Daemon, "ports = [\"up\", \"br0\"]\n"+metricsOnLoopback)
	for _, relay := range []*lab.Daemon{b.core, b.riser, b.edge} {
		relay.Await("is verified", func(s node.Status) bool { return s.Ready && s.Verified })
	}

	office := &lab.Office{Relay: b.edge, PONA: b.Above(b.core).Daemon}
	desk := r.Host("desk")
	b.caller, b.visitor = r.Host("terminal"), r.Host("visitor")
	office.Plug(b.caller, "room301", "10.0.0.21/24")
	office.Plug(desk, "room302", "10.0.0.22/24")
	office.Plug(b.visitor, "room303", "10.0.0.23/24")
	b.gateway = edge.Gateway()
	office.AwaitPorts("room301", "room302", "room303", "emsvc-gateway")
	b.deskPhone = scriptedPhone(desk, "10.0.0.22", "4302")
	b.importPlaces()
	return b
}

// importPlaces fills the location database in three revisions, and waits until both PONAs have the last.
func (b *building) importPlaces() {
	const address = "US,CO,Boulder,Pine Street,1619"
	rooms := "node,port,country,state,city,street,number,building,floor,room\n"
	for _, room := range []string{"301", "302", "303"} {
		rooms += fmt.Sprintf("%s,room%s,%s,\"Süd, \"\"Annex\"\"\",3,%[2]s\n", b.edge.Host.Node, room, address)
	}
	accessPoints := "bssid,country,state,city,street,number,room\r\n02:00:00:00:aa:01," + address + ",Lobby\r\n"
	b.West.Command("locations", "import", b.West.Host.Write("rooms.csv", rooms)).Succeed()
	b.West.Command("locations", "import", b.West.Host.Write("aps.csv", accessPoints)).Succeed()
	b.West.Command("locations", "set", "--bssid", "02:00:00:00:aa:01", "room=Atrium").Succeed()
	for _, pona := range []*lab.PairedPONA{b.West, b.East} {
		b.Await(pona.Host.Name+" has the imported locations", func() bool {
			locate := pona.Command("locate", "--bssid", "02:00:00:00:aa:01")
			return locate.Wait() == 0 && strings.Contains(locate.Output(), "Atrium")
		})
	}
}

// expectNewCall makes a short call from room 303, which must have its room and four verified hops.
func (b *building) expectNewCall() {
	call := b.Dial(b.visitor, b.centre, "112")
	lab.ExpectPlace(call, "3", "303")
	expectChain(call, "VVVV")
}

func upgradeCluster(r *rollout) {
	b := newBuilding(r)
	phone, call := connect(r.Site, b.caller, b.centre)
	atDesk := dialFrom(b.deskPhone, "sip:911@"+lab.GatewayAddress)
	deskCall := r.Answer(b.centre)
	expectOutcome(r.Site, atDesk, 200)
	calls := map[string]conversation{
		"301": {"the terminal's call", call, phone.Heard},
		"302": {"the SIP phone's call", deskCall, atDesk.Heard},
	}
	expectCallsWork := func() {
		for room, talk := range calls {
			talk.expectSpeech(r.Site)
			talk.expectRoom("3", room)
		}
		lab.Expect(len(b.centre.Calls()) == 0, "the PSAP got another call")
		b.expectNewCall()
	}
	expectCallsWork()

	active := b.Above(b.core)
	standby := b.Other(active)
	stored := readStoredData(r.Site, active.Daemon)
	names := map[*lab.Daemon][]string{}
	for _, d := range []*lab.Daemon{active.Daemon, standby.Daemon, b.core, b.riser, b.edge} {
		names[d] = monitoredNames(d)
	}
	gatewayNames := gatewayStatusNames(b.edge.Host)

	// In this order, a new relay works below a released PONA, a new PONA takes the calls over from a
	// released one, and released relays work below a new PONA.
	for _, step := range []struct {
		daemon  *lab.Daemon
		program string
	}{{b.edge, "relay"}, {standby.Daemon, "pona"}, {active.Daemon, "pona"}, {b.core, "relay"}, {b.riser, "relay"}} {
		r.upgradeDaemon(step.daemon, step.program)
		b.AwaitSynced()
		expectCallsWork()
	}
	for d, released := range names {
		expectNames(r.Site, d.Host.Name, released, func() []string { return monitoredNames(d) })
	}
	stored.expectKept(active.Daemon)

	// A gateway's restart ends its calls, so docs/start/first-call.md says to upgrade it when it has none.
	lab.Must(deskCall.Hangup())
	lab.Receive(r.Site, "the hang-up at the SIP phone", atDesk.Ended())
	delete(calls, "302")
	r.upgradeGateway(b.gateway, b.edge.Host)
	expectCallsWork()
	expectNames(r.Site, "the gateway", gatewayNames, func() []string { return gatewayStatusNames(b.edge.Host) })

	hangUp(phone, call)
	b.expectCallbacks(phone, call, deskCall)
}

// expectCallbacks calls both callers back through each PONA, by what the release gave the PSAP.
func (b *building) expectCallbacks(phone *lab.Phone, call, deskCall *psap.Call) {
	number := upgradeNumber.FindString(call.Header("From"))
	lab.Expect(number != "", "the call has no callback number: it is from %s", call.Header("From"))
	for _, pona := range []*lab.PairedPONA{b.West, b.East} {
		b.ExpectCallback(phone, b.centre, pona.RewriteContact(call.Contact()))
		b.ExpectCallback(phone, b.centre, "sip:"+number+"@"+pona.SIP)

		callback := callBack(b.centre, pona.RewriteContact(deskCall.Contact()))
		atDesk := lab.Receive(b.Site, "the callback at the SIP phone", b.deskPhone.Calls())
		lab.Must(atDesk.Answer(lab.CallerPitch))
		expectOutcome(b.Site, callback, 200)
		conversation{"the callback to the SIP phone", callback, atDesk.Heard}.expectSpeech(b.Site)
		lab.Must(callback.Hangup())
		lab.Receive(b.Site, "the hang-up at the SIP phone", atDesk.Ended())
	}
}
