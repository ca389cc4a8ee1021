package e2e

import (
	"encoding/json"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/internal/node"
	"github.com/emsvc/emsvc/locdb"
)

// commandJSON runs one of the PONA's commands, checks its exit status, and decodes its JSON.
func commandJSON[T any](d *lab.Daemon, status int, line string) (result T) {
	p := d.Command(strings.Fields(line + " --json")...)
	got := p.Wait()
	lab.Expect(got == status, "%s exited with %d: %s%s", line, got, p.Output(), p.Log())
	lab.Must(json.Unmarshal([]byte(p.Output()), &result))
	return result
}

func importLocations(d *lab.Daemon, csv string) {
	d.Command("locations", "import", "--replace", d.Host.Write("places.csv", csv)).Succeed()
}

func expectLocated(d *lab.Daemon, flags, street, room string) {
	got := commandJSON[struct {
		Location struct{ Street, Room string }
		Why      []string
	}](d, 0, "locate "+flags)
	lab.Expect(got.Location.Street == street && got.Location.Room == room && len(got.Why) > 0, "locate %s gives %+v", flags, got)
}

// expectFindings checks the complete list of the audit's findings. Each is given as its kind and the end of its subject.
func expectFindings(d *lab.Daemon, flags string, want ...string) {
	got := commandJSON[struct{ Findings []locdb.Finding }](d, min(len(want), 1), "audit "+flags).Findings
	lab.Expect(slices.EqualFunc(got, want, func(f locdb.Finding, want string) bool {
		kind, subject, _ := strings.Cut(want, " ")
		return f.Kind == kind && strings.HasSuffix(f.Subject, subject)
	}), "the audit finds %#v, not %q", got, want)
}

func TestImportChangesTheVerdictAndTheNextCall(t *testing.T) {
	play(t, func(s *lab.Site) {
		pona := newTop(s)
		h := s.Host("relay")
		s.Cable(h, "up", pona.Host, "eth1")
		caller := plugTerminal(s, h)
		relay := h.Relay(pona.Daemon, `ports = ["up", "down"]`)
		relay.AwaitReady()
		relay.AwaitAlarm("has no location")
		expectText("the status", relay.Command("status").Succeed(), "location check: ", "has no location")
		expectFindings(pona.Daemon, "", "no-location port down")
		lab.ExpectPlace(s.Dial(caller, pona.psap, "112"), "", "")

		const rows = "node,port,bssid,street,floor,room,numbers\n%s,down,,,3,%s,303-555-0131\n,,02:00:00:00:01:1*,Elm Street,2,204,\n"
		for _, room := range []string{"301", "302"} {
			importLocations(pona.Daemon, fmt.Sprintf(rows, h.Node, room))
			call := s.Dial(caller, pona.psap, "112")
			lab.ExpectPlace(call, "3", room)
			expectText("the INVITE", call.Header("From"), "sip:3035550131@")
		}
		relay.AwaitVerdict("ok")
		ask := func() {
			expectLocated(pona.Daemon, "--node "+h.Node.String()+" --port down", "Pine Street", "302")
			expectLocated(pona.Daemon, "--bssid 02:00:00:00:01:13", "Elm Street", "204")
			expectFindings(pona.Daemon, "")
			for flags, status := range map[string]int{"--bssid 02:00:00:00:02:13": 1, "--node " + h.Node.String() + " --port absent": 1, "": 2, "--bssid 02:00:00:00:01:13 --port x": 2} {
				lab.Expect(pona.Command(strings.Fields("locate "+flags)...).Wait() == status, "locate %s did not exit with %d", flags, status)
			}
		}
		ask()
		pona.Stop()
		ask()
	})
}

func TestAuditFindsWrongRowsAndMovedRelays(t *testing.T) {
	play(t, func(s *lab.Site) {
		pona := newTop(s)
		h := s.Host("relay")
		s.Cable(h, "up1", pona.Host, "eth1")
		caller := plugTerminal(s, h)
		relay := h.Relay(pona.Daemon, room("301", ""))
		relay.AwaitVerdict("ok")

		importLocations(pona.Daemon, fmt.Sprintf(`node,port,bssid,street,floor,room,latitude,longitude
%s,down,,,4,401,,
%[1]s,gone,,,4,402,,
,,02:00:00:00:01:01,Pine Street,1,,-40.0213,-105.2749
,,02:00:00:00:01:02,,1,,,
,,02:00:00:00:01:03,Pine Street,,,,
`, h.Node))
		wrong := []string{"conflict port down", "swapped-coordinates 01:01", "missing-street 01:02", "missing-floor 01:03", "stale port gone"}
		expectFindings(pona.Daemon, "", wrong...)
		relay.AwaitVerdict("failed")
		pona.AwaitAlarm("of another floor")
		lab.ExpectPlace(s.Dial(caller, pona.psap, "112"), "4", "401")
		pona.Stop()
		expectFindings(pona.Daemon, "", wrong...)
		importLocations(pona.Daemon, "bssid,street,floor\n02:00:00:00:01:01,Pine Street,1\n")

		pona.Start()
		replug := func(from, to int) {
			relay.Stop()
			lab.Must(h.SetUp(fmt.Sprint("up", from), false))
			s.Cable(h, fmt.Sprint("up", to), pona.Host, fmt.Sprint("eth", to))
			relay.Configure(lab.KeyFile + strings.Replace(room("301", ""), "up*", fmt.Sprint("up", to), 1))
			relay.Start()
			relay.AwaitAlarm(fmt.Sprintf("now connected to node %s port eth%d", pona.Host.Node, to))
		}
		replug(1, 2)
		expectFindings(pona.Daemon, "", "moved "+h.Node.String())
		expectFindings(pona.Daemon, "--accept")
		relay.AwaitVerdict("ok")
		// A restarted PONA must not have forgotten its own ports along with the silent relays.
		expectLocated(pona.Daemon, "--node "+pona.Host.Node.String()+" --port eth2", "Pine Street", "")

		replug(2, 3)
		pona.Stop()
		expectFindings(pona.Daemon, "", "moved "+h.Node.String())
		expectFindings(pona.Daemon, "--accept")
		expectFindings(pona.Daemon, "")
	})
}

func TestLLDPPlacesACallerBehindAnOrdinarySwitch(t *testing.T) {
	play(t, func(s *lab.Site) {
		pona := newTop(s)
		between := s.Switch("switch")
		caller := s.Host("caller")
		between.Plug(pona.Host, "eth1")
		between.Plug(caller, "eth0")
		pona.Await("has its port", func(s node.Status) bool { return s.Ready && len(s.Ports) == 1 })
		startLLDPD(t, s, between.Host, "configure system chassisid sw1\nconfigure lldp tx-interval 1", "-I", "caller")
		importLocations(pona.Daemon, "chassis,port,street,number,floor,room\nsw1,caller,Pine St.,1619,2,214\n")
		listener := caller.SOS("listen")
		s.Await("the terminal has heard its switch", func() bool { _, err := os.Stat(caller.File("sos/neighbour-eth0")); return err == nil })
		listener.Kill()
		call := s.Dial(caller, pona.psap, "112")
		lab.ExpectPlace(call, "2", "214")
		expectText("the INVITE", call.Invite(), "unverified claim: floor, room")
	})
}
