package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/emsvc/emsvc/internal/daemon/control"
	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/internal/node"
	"github.com/emsvc/emsvc/internal/pona"
	"github.com/emsvc/emsvc/internal/test/testenv"
)

// paddedAlert returns a CAP document of about the given size. It has no area, so it applies everywhere.
func paddedAlert(identifier string, size int) string {
	return fmt.Sprintf(`<alert xmlns="urn:oasis:names:tc:emergency:cap:1.2"><identifier>%s</identifier><sender>lab</sender><sent>%s</sent>
<status>Actual</status><msgType>Alert</msgType><scope>Public</scope><info><headline>Storm</headline>
<parameter><valueName>padding</valueName><value>%0*d</value></parameter></info></alert>`, identifier, time.Now().Format("2006-01-02T15:04:05-07:00"), size-350, 0)
}

func (t top) addAlert(document string) {
	t.Command("alerts", "add", t.Host.Write("alert.xml", document)).Succeed()
}

func (t top) issue(identifier string, flags ...string) {
	t.Command(append([]string{"alerts", "issue", "--identifier", identifier, "--headline", identifier}, flags...)...).Succeed()
}

func (t top) siteKey() string {
	t.Await("answers", func(node.Status) bool { return true })
	status, err := control.Ask[pona.Status](t.Host.File("state"))
	lab.Must(err)
	return fmt.Sprintf("%x", status.SiteKey)
}

func TestAnAlertThatReachesNoPortIsWarnedOf(t *testing.T) {
	play(t, func(s *lab.Site) {
		above := newTop(s)
		far := s.Host("far")
		s.Cable(far, "up", above.Host, "eth1")
		above.AwaitReady()
		warns := func(args ...string) bool {
			issue := above.Command(append([]string{"alerts", "issue", "--headline", "Flood"}, args...)...)
			issue.Succeed()
			return strings.Contains(issue.Log(), "may reach nobody")
		}
		lab.Expect(warns("--circle", "10,10 5"), "there is no warning")
		lab.Expect(!warns("--circle", lab.AroundBoulder) && !warns("--geocode", "SAME=008013") && !warns(), "there is a false warning")
		far.Relay(above.Daemon, "ports = [\"up\"]\nlocation = {latitude = 10.0, longitude = 10.0}")
		s.Await("the relay's port counts", func() bool { return !warns("--circle", "10,10 5", "--expires", "5s") })
		lab.Expect(above.Command("alerts", "issue", "--headline", "Flood", "--circle", "10,10 0").Wait() == 2, "a circle with no radius was taken")
	})
}

func TestAlertsGoByGeocodesAndByTheDatabase(t *testing.T) {
	play(t, func(s *lab.Site) {
		above := newTop(s)
		keyless := s.Host("keyless")
		placed := s.Host("placed")
		s.Cable(keyless, "up", above.Host, "eth1")
		s.Cable(placed, "up", keyless, "down2")
		plugTerminal(s, keyless)
		phone := plugTerminal(s, placed).SOS("listen", "--site-key", above.siteKey())
		upper := keyless.Relay(nil, "ports = [\"up\", \"down*\"]\ngeocodes = [\"SAME=008013\"]\nport.down2.geocodes = [\"SAME=008031\"]")
		lower := placed.Relay(above.Daemon, `ports = ["up", "down"]`)
		lower.AwaitVerdict("failed") // The relay has no location at all.

		above.issue("county", "--geocode", "SAME=008013")
		phone.AwaitAlert("county", true)
		upper.ExpectCounter("down", 1, 1)
		upper.ExpectCounter("down2", 0, 0)
		above.issue("circle", "--circle", lab.AroundBoulder)
		phone.AwaitAlert("circle", true)

		above.Command("locations", "import", above.Host.Write("places.csv", "node,latitude,longitude\n"+placed.Node.String()+",39.74,-104.99\n")).Succeed()
		phone.AwaitAlert("circle", false)
		lower.ExpectCounter("down", 1, 3)

		// The imported location and the change counter survive a restart without an uplink.
		lab.Must(keyless.SetUp("down2", false))
		lower.Stop()
		lower.Start()
		lower.ExpectCounter("down", 1, 3)

		// A damaged cache is fetched again.
		lower.Stop()
		cached, err := filepath.Glob(placed.File("state/bulletins/*.alert"))
		lab.Expect(err == nil && len(cached) == 2, "the cache holds %v (%v)", cached, err)
		for _, path := range cached {
			lab.Must(os.Truncate(path, 100))
		}
		lab.Must(keyless.SetUp("down2", true))
		lower.Start()
		lower.ExpectCounter("down", 1, 5)
	})
}

func TestAlertsFollowAMovingNode(t *testing.T) {
	play(t, func(s *lab.Site) {
		above := newTop(s)
		ship := s.Host("ship")
		s.Cable(ship, "up", above.Host, "eth1")
		phone := plugTerminal(s, ship).SOS("listen")
		relay := ship.Relay(above.Daemon, room("301", "gpsd = \""+gpsdAddress+"\"\n"))
		above.issue("tsunami", "--polygon=-33,-72 -33,-71 -34,-71 -34,-72 -33,-72")
		relay.AwaitCount("alert_pieces_fetched", 3)
		relay.ExpectCounter("down", 0, 0)
		startGPSD(t, s, ship, 33.5, 71.75)
		phone.AwaitAlert("tsunami", true)
	})
}

func TestAnotherSitesAlertReachesNoRelayAndNoPinnedTerminal(t *testing.T) {
	play(t, func(s *lab.Site) {
		const loopbackRouting = "[sip]\nlisten = \"127.0.0.1:5060\"\n[routing]\ndefault = [\"sip:psap@127.0.0.1:9\"]\n"
		above := newTop(s)
		other := top{Daemon: s.Host("other").PONA(`ports = ["eth*"]` + lab.Address + loopbackRouting)}
		h := s.Host("relay")
		lan := s.Switch("lan")
		pinned, open := s.Host("pinned"), s.Host("open")
		s.Cable(h, "up", above.Host, "eth1")
		lan.Plug(h, "down")
		for _, host := range []*lab.Host{other.Host, pinned, open} {
			lan.Plug(host, "eth0")
		}
		relay := h.Relay(above.Daemon, room("301", ""))
		wary, trusting := pinned.SOS("listen", "--site-key", above.siteKey()), open.SOS("listen")
		other.AwaitReady()
		other.issue("foreign")
		trusting.AwaitAlert("foreign", true)
		above.issue("own")
		wary.AwaitAlert("own", true)
		relay.ExpectCounter("down", 1, 1)
		lab.Expect(len(wary.Events()) == 1, "the pinned terminal was told %v", wary.Events())
	})
}

// lossySite has a PONA, a relay and a terminal, and loses a tenth of the frames on each link.
func lossySite(s *lab.Site) (top, *lab.Daemon, *lab.Host) {
	above := newTop(s)
	h := s.Host("relay")
	device := s.Host("terminal")
	s.LossyCable(h, "up", above.Host, "eth1", 0.1, 1)
	s.LossyCable(device, "eth0", h, "down", 0.1, 2)
	relay := h.Relay(above.Daemon, "ports = [\"up\", \"down\"]")
	relay.AwaitReady()
	return above, relay, device
}

func expectNoRateLimitDrops(relay *lab.Daemon) {
	for _, counter := range []string{"drop_neighbour_budget", "drop_source_budget", "drop_port_budget"} {
		lab.Expect(relay.Count(counter) == 0, "%s is %d", counter, relay.Count(counter))
	}
}

func TestALargeAlertComesThroughLossDuringACall(t *testing.T) {
	play(t, func(s *lab.Site) {
		above, relay, device := lossySite(s)
		phone, call := connect(s, device, above.psap)
		above.addAlert(paddedAlert("large", 447_000))
		phone.AwaitAlert("large", true)
		s.AwaitAudio(call, 10)
		hangUp(phone, call)
		expectNoRateLimitDrops(relay)
	})
}

// BenchmarkAlertThroughLoss sends the largest real alert of the corpus. That is an expired Cancel, so it is rewritten as a new
// alert.
func BenchmarkAlertThroughLoss(b *testing.B) {
	testenv.Root(b)
	original, err := os.ReadFile(testenv.Corpus(b, "examples/cap/de-mowas-cancel-large.xml"))
	testenv.Check(b, err)
	testenv.Check(b, lab.Run(b.Context(), installed, func(s *lab.Site) {
		above, relay, device := lossySite(s)
		phone := device.SOS("listen")
		for round := 0; b.Loop(); round++ {
			document := original
			identifier := fmt.Sprint("large-", round)
			for element, value := range map[string]string{
				"identifier": identifier, "msgType": "Alert", "references": "",
				"sent": time.Now().Format(time.RFC3339), "expires": time.Now().Add(time.Hour).Format(time.RFC3339),
			} {
				document = regexp.MustCompile("<"+element+">[^<]*").ReplaceAllLiteral(document, []byte("<"+element+">"+value))
			}
			above.addAlert(string(document))
			phone.AwaitAlert(identifier, true)
			b.StopTimer()
			above.Command("alerts", "cancel", identifier).Succeed()
			phone.AwaitAlert(identifier, false)
			b.StartTimer()
		}
		expectNoRateLimitDrops(relay)
	}))
}
