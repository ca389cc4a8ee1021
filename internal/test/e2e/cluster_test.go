package e2e

import (
	"strings"
	"testing"

	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/internal/lab/psap"
	"github.com/emsvc/emsvc/internal/test/testenv"
	"github.com/emsvc/emsvc/terminal"
)

// pairSite is a site with two PONAs, and one terminal.
type pairSite struct {
	*lab.Site
	*lab.PONAPair
	psap   *psap.PSAP
	caller *lab.Host
	air    lab.Switch
	wlan   lab.Port
	aps    map[*lab.PairedPONA]*lab.Daemon
}

func withPONAPair(t *testing.T, clustered bool, settings string, scenario func(*pairSite)) {
	t.Helper()
	t.Parallel()
	testenv.Program(t, "nats-server")
	play(t, func(s *lab.Site) {
		w := &pairSite{Site: s, PONAPair: s.PONAPair(clustered, lab.ToPSAP+settings), caller: s.Host("terminal"), air: s.Switch("air")}
		w.psap = w.Centre.PSAP(lab.PSAPAddress)
		w.wlan = w.air.Plug(w.caller, "wlan0")
		scenario(w)
	})
}

// belowBoth connects the terminal to an access point that reaches both PONAs. The first result is the PONA that the access point
// uses.
func (w *pairSite) belowBoth() (first, second *lab.PairedPONA, ap *lab.Daemon) {
	h := w.Host("ap")
	w.air.Plug(h, "down")
	ap = w.AP(h, "301", w.West, w.East)
	return w.Above(ap), w.Other(w.Above(ap)), ap
}

// belowEach gives each PONA its own access point. The terminal reaches only West's, in room 301.
func (w *pairSite) belowEach() {
	w.aps = map[*lab.PairedPONA]*lab.Daemon{}
	for member, room := range map[*lab.PairedPONA]string{w.West: "301", w.East: "302"} {
		h := w.Host("ap-" + member.Host.Name)
		w.air.Plug(h, "down")
		w.air.Connect(h, member == w.West)
		w.aps[member] = w.AP(h, room, member)
	}
}

func (w *pairSite) roam(to *lab.PairedPONA) {
	w.air.Connect(w.aps[w.Other(to)].Host, false)
	w.air.Connect(w.aps[to].Host, true)
}

func (w *pairSite) expectText(phone *lab.Phone, to string) {
	outcome, err := w.psap.Message(to, "Are you safe?")
	lab.Must(err)
	status := lab.Receive(w.Site, "the text's outcome", outcome)
	lab.Expect(status == 200, "the text got %d", status)
	lab.Expect(phone.Await(terminal.Text).Text == "Are you safe?", "the caller got another text")
}

// expectUndisturbed checks that a call still carries speech through a given PONA, and that the PSAP has seen no BYE, error or second
// call.
func (w *pairSite) expectUndisturbed(call *psap.Call, at *lab.PairedPONA) {
	w.AwaitAudio(call, 25)
	lab.Expect(strings.Contains(call.Target(), at.SIP), "the PSAP has the call with %s", call.Target())
	lab.Expect(len(call.Requests("BYE")) == 0, "the PSAP got a BYE")
	lab.Expect(len(call.Faults()) == 0, "the PSAP refused %q", call.Faults())
	lab.Expect(len(w.psap.Calls()) == 0, "the PSAP got another call")
}

func TestClusterCallsBackThroughEitherPONA(t *testing.T) {
	withPONAPair(t, true, "[callback]\nnumbers = [\"+13035550100\"]\ntrunks = [\"192.0.2.2\"]\n", func(w *pairSite) {
		w.belowEach()
		phone, call := connect(w.Site, w.caller, w.psap)
		w.AwaitSynced()
		w.Await("an unknown token is refused for good", func() bool {
			return lab.Receive(w.Site, "the callback's outcome", callBack(w.psap, "sip:nobody@"+w.East.SIP).Outcome()) == 404
		})
		atEast := w.East.RewriteContact(call.Contact())
		expectOutcome(w.Site, callBack(w.psap, atEast), 486)
		w.expectText(phone, atEast)
		w.expectUndisturbed(call, w.West)
		hangUp(phone, call)

		for _, behind := range []*lab.PairedPONA{w.West, w.East} {
			w.roam(behind)
			for _, at := range []*lab.PairedPONA{w.East, w.West} {
				for _, to := range []string{at.RewriteContact(call.Contact()), "sip:+13035550100@" + at.SIP} {
					w.ExpectCallback(phone, w.psap, to)
					w.expectText(phone, to)
				}
			}
		}
		phone.Stop()
		lab.ExpectVoice("the caller", phone.Heard(), lab.PSAPPitch)
	})
}

func TestClusterKeepsACallWhoseCallerMoves(t *testing.T) {
	withPONAPair(t, true, "", func(w *pairSite) {
		w.belowEach()
		phone, call := connect(w.Site, w.caller, w.psap)
		w.AwaitSynced()
		w.roam(w.East)
		w.AwaitRoom(call, "302")
		w.expectUndisturbed(call, w.West)
		t.Logf("silence at the PSAP: %v", call.Reception().Silence)
		lab.Expect(w.East.Count("frames_tunnelled") > 0 && w.East.Count("calls_picked_up") == 0, "the frames were not passed on")

		// The tunnel to the call's PONA fails, so the caller's new PONA must take the call over.
		up, down := w.TakeoverSilences(call, w.wlan, func() { w.Backbone.Connect(w.West.Host, false) })
		logSilence(t, up, down)
		w.expectUndisturbed(call, w.East)
		hangUp(phone, call)
	})
}

func TestClusterWorksWithoutNATSAndConverges(t *testing.T) {
	withPONAPair(t, true, "", func(w *pairSite) {
		w.belowEach()
		for _, server := range w.Servers.Nodes {
			server.Kill()
		}
		phone, call := connect(w.Site, w.caller, w.psap)
		hangUp(phone, call)
		w.ExpectCallback(phone, w.psap, call.Contact())
		expectOutcome(w.Site, callBack(w.psap, w.East.RewriteContact(call.Contact())), 503)
		w.West.AwaitAlarm("NATS")

		for _, server := range w.Servers.Nodes {
			server.Start()
		}
		w.Await("the other PONA has the binding", func() bool {
			outcome, err := w.psap.Message(w.East.RewriteContact(call.Contact()), "Hello?")
			lab.Must(err)
			return lab.Receive(w.Site, "the text's outcome", outcome) == 200
		})
		w.West.PowerOff()
		w.roam(w.East)
		w.ExpectCallback(phone, w.psap, w.East.RewriteContact(call.Contact()))
	})
}

func TestClusterSharesAnImport(t *testing.T) {
	withPONAPair(t, true, "", func(w *pairSite) {
		const bssid = "02:00:00:00:aa:01"
		file := w.West.Host.Write("aps.csv", "bssid,country,state,city,street,number,room\n"+bssid+",US,CO,Boulder,Pine Street,1619,777\n")
		w.West.Command("locations", "import", file).Succeed()
		w.Await("the other PONA knows the room", func() bool {
			locate := w.East.Command("locate", "--bssid", bssid)
			return locate.Wait() == 0 && strings.Contains(locate.Output(), "777")
		})
	})
}
