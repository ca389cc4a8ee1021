package e2e

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/internal/pona/offline"
	"github.com/emsvc/emsvc/internal/test/testenv"
)

const (
	lostAddress  = "192.0.2.2:8080"
	lostRouting  = "lost = [\"http://" + lostAddress + "/lost\"]\nlost_services = []\n"
	lostNotFound = `<errors xmlns="urn:ietf:params:xml:ns:lost1" source="lost.test"><notFound/></errors>`
)

// serveLoST starts a mock LoST server on the PSAP's host.
func serveLoST(s *lab.Site, h *lab.Host, reply func(request string) string) (kill func()) {
	var listener net.Listener
	lab.Must(h.Do(func() (err error) { listener, err = net.Listen("tcp", lostAddress); return err }))
	server := &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		request, _ := io.ReadAll(r.Body)
		_, _ = io.WriteString(w, reply(string(request))) // the PONA may have gone
	})}
	go func() { _ = server.Serve(listener) }() // until it is killed
	kill = func() { _ = server.Close() }
	s.Defer(kill)
	return kill
}

// psapURI returns a URI with some user name at the lab's PSAP, so that one PSAP can stand in for several.
func psapURI(name string) string { return "sip:" + name + "@" + lab.PSAPAddress + ";transport=tcp" }

func square(uri string, south, west float64) string {
	return fmt.Sprintf(`{"type":"Feature","properties":{"ServiceURI":%q,"ServiceURN":"urn:emergency:service:sos.psap"},`+
		`"geometry":{"type":"Polygon","coordinates":[[[%[3]v,%[2]v],[%[5]v,%[2]v],[%[5]v,%[4]v],[%[3]v,%[4]v],[%[3]v,%[2]v]]]}}`+"\n", uri, south, west, south+0.02, west+0.02)
}

func expectURIs(d *lab.Daemon, flags string, want ...string) {
	got := commandJSON[offline.Routing](d, 0, "route "+flags)
	lab.Expect(slices.Equal(got.URIs, want) && len(got.Why) > 0, "route %s gives %q, because %q", flags, got.URIs, got.Why)
}

func TestBoundariesChooseThePSAP(t *testing.T) {
	play(t, func(s *lab.Site) {
		host := s.Host("pona")
		outside := s.Outside(host)
		fallback, north, south := outside.PSAP(lab.PSAPAddress), outside.PSAP("192.0.2.2:5061"), outside.PSAP("192.0.2.2:5062")
		const northURI, southURI = "sip:north@192.0.2.2:5061;transport=tcp", "sip:south@192.0.2.2:5062;transport=tcp"
		host.Write("psaps.geojson", square(northURI, 40.03, -105.28)+square(southURI, 39.99, -105.28))
		d := host.PONA(`ports = ["eth*"]` + lab.Address + lab.Routing + fmt.Sprintf(
			"boundaries = [\"psaps.geojson\"]\n[routing.service.enterprise-security]\nnumbers = [\"5555\"]\nuris = [%q]", psapURI("guard")))
		branch := func(name string, latitude float64) *lab.Host {
			h := s.Host(name)
			s.Cable(h, "up", host, "eth"+name)
			caller := plugTerminal(s, h)
			h.Relay(d, room("301", "")+fmt.Sprintf("street = %q\nlatitude = %v\nlongitude = -105.27", name, latitude)).AwaitReady()
			return caller
		}
		upper, lower, between := branch("north", 40.04), branch("south", 40), branch("between", 40.02)
		s.Dial(upper, north, "112")
		s.Dial(lower, south, "fire")
		s.Dial(between, fallback, "112")
		expectText("the INVITE", s.Dial(upper, fallback, "5555").Invite(), "INVITE urn:service:sos.enterprise-security", "<sip:guard@")
		expectURIs(d, "--latitude 40.04 --longitude -105.27 --service sos.fire", northURI, psapURI("psap"))
		expectURIs(d, "--latitude 40 --longitude -105.27 --service 5555", psapURI("guard"), southURI, psapURI("psap"))
		expectFindings(d, "", "no-psap the PONA's [location]", "no-psap port down")

		host.Write("psaps.geojson", square(southURI, 40.03, -105.28)+`{"type":"Feature","geometry":`)
		d.Signal(syscall.SIGHUP)
		d.AwaitAlarm("psaps.geojson")
		s.Dial(upper, north, "112")
		lab.Expect(d.Command("route").Wait() == 2, "a bad boundary file is not a mistake in the configuration")

		host.Write("psaps.geojson", square(southURI, 40.03, -105.28))
		d.Signal(syscall.SIGHUP)
		d.AwaitCount("reloads", 1)
		s.Dial(upper, south, "112")
		south.Close()
		s.Dial(upper, fallback, "112")

		d.Stop()
		expectURIs(d, "--latitude 40.04 --longitude -105.27", southURI, psapURI("psap"))
		expectURIs(d, "--latitude 0 --longitude 0", psapURI("psap"))
		lab.Expect(d.Command("route", "--latitude=-105", "--longitude=40").Wait() == 2, "a latitude of -105 was taken")
	})
}

func TestDeadLoSTServerCostsNothing(t *testing.T) {
	play(t, func(s *lab.Site) {
		host, caller := s.Host("pona"), s.Host("caller")
		outside := s.Outside(host)
		centre := outside.PSAP(lab.PSAPAddress)
		s.Cable(host, "eth1", caller, "eth0")
		kill := serveLoST(s, outside, func(request string) string {
			validation := ""
			if strings.Contains(request, "Nowhere") {
				validation = "<locationValidation><invalid>RD</invalid></locationValidation>"
			}
			// The mapping has expired already. The PONA must use it for as long as it has no other.
			return `<findServiceResponse xmlns="urn:ietf:params:xml:ns:lost1"><mapping expires="2001-01-01T00:00:00Z" source="lost.test" sourceId="1"><uri>` +
				psapURI("mapped") + "</uri></mapping>" + validation + "</findServiceResponse>"
		})
		d := host.PONA(`ports = ["eth1"]` + lab.Address + lab.Routing + lostRouting)
		d.AwaitReady()
		s.Await("the mapping is on disk", func() bool {
			saved, _ := os.ReadFile(host.File("state/lost-mappings.json"))
			return strings.Contains(string(saved), "sip:mapped@")
		})
		importLocations(d, "bssid,country,city,street,floor\n02:00:00:00:01:10,US,Boulder,Nowhere Lane,1\n")
		expectFindings(d, "", "invalid-address bssid 02:00:00:00:01:10")

		kill()
		expectURIs(d, "", psapURI("mapped"), psapURI("psap"))
		d.Stop()
		// A server that never answers would hold up any call that waited for it.
		var asked atomic.Bool
		serveLoST(s, outside, func(string) string {
			asked.Store(true)
			<-t.Context().Done()
			return ""
		})
		d.Start()
		d.AwaitReady()

		began := time.Now()
		expectText("the INVITE", s.Dial(caller, centre, "112").Invite(), "<sip:mapped@")
		t.Logf("with an expired mapping, the call took %v", time.Since(began))

		// Without a stored mapping the PONA asks at once. A call during that query takes the default route.
		d.Stop()
		lab.Must(os.Remove(host.File("state/lost-mappings.json")))
		d.Start()
		d.AwaitReady()
		s.Await("the PONA asks the silent server", asked.Load)
		began = time.Now()
		expectText("the Route", s.Dial(caller, centre, "112").Header("Route"), "<sip:psap@")
		t.Logf("without a mapping, the call took %v", time.Since(began))
	})
}

func TestRouteAndAuditOnPublishedFiles(t *testing.T) {
	office := newOfflinePONA(t)
	states, err := os.ReadFile(testenv.Corpus(t, "sites/de-bundeslaender-3_mittel.geo.json"))
	testenv.Check(t, err)
	// They are no PSAP's, so each state's code becomes a URI.
	office.write(t, "states.geojson", strings.ReplaceAll(string(states), `"id": "DE-`, `"ServiceURI": "sip:psap@psap.test;state=`))
	office.write(t, "pona.toml", "state_dir = \"state\"\nports = [\"eth0\"]\n[routing]\ndefault = [\"sip:psap@127.0.0.1\"]\nboundaries = [\"states.geojson\"]\n")
	expectRun(t, office.command("import --duplicates last "+testenv.Corpus(t, "sites/teams-flat.csv")), 0, "added")
	expectRun(t, office.command("set --bssid 02:00:00:00:01:10 latitude=13.405 longitude=52.52"), 0, "added")
	for line, want := range map[string]string{
		"route --latitude 52.52 --longitude 13.405": "state=BE", // in a hole of Brandenburg
		"route --latitude 52.39 --longitude 13.06":  "state=BB",
		"locate --ip 10.0.30.7":                     "8 City Boulevard",
	} {
		expectRun(t, installed("pona", strings.Fields(line+" --config "+string(office)+"/pona.toml")...), 0, want)
	}
	expectRun(t, installed("pona", "audit", "--config", string(office)+"/pona.toml"), 1, "no PSAP is known to serve", "should be 52.52, 13.405")
}
