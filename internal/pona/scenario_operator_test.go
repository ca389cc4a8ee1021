package pona_test

import (
	"encoding/base64"
	"encoding/json"
	"fmt"
	"log/slog"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/aaa/admission"
	"github.com/emsvc/emsvc/internal/diag/dissect"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/pona/calllog"
	"github.com/emsvc/emsvc/internal/pona/conf"
	"github.com/emsvc/emsvc/internal/pona/console"
	"github.com/emsvc/emsvc/internal/pona/keystore"
	"github.com/emsvc/emsvc/internal/pona/offline"
	"github.com/emsvc/emsvc/internal/test/ponatest"
	"github.com/emsvc/emsvc/location"
	"github.com/emsvc/emsvc/locdb"
)

const (
	consoleURL = "http://127.0.0.1:8081"
	apiURL     = consoleURL + "/api/v1/"
	httpURL    = "http://192.0.2.1:8080"
	httpTable  = "[http]\nlisten = \"192.0.2.1:8080\"\n"
)

// consoleKey makes a key, and returns the header that shows it.
func consoleKey(s *ponatest.Site, p *ponatest.PONA, role console.Role) string {
	s.T.Helper()
	key, err := console.Credentials(p.StateDir).Add(console.Credential{Name: string(role), Role: role})
	s.Check(err)
	return "Authorization: Bearer " + key
}

// importPlaces previews and imports a sheet through the console.
func importPlaces(s *ponatest.Site, key, sheet string) {
	s.T.Helper()
	const form = "Content-Type: multipart/form-data; boundary=X"
	body := "--X\r\nContent-Disposition: form-data; name=\"file\"; filename=\"places.csv\"\r\n\r\n" + sheet + "\r\n--X--\r\n"
	var preview struct{ Digest string }
	s.Check(json.Unmarshal([]byte(expectPage(s, http.MethodPost, apiURL+"places/preview", body, http.StatusOK, "digest", key, form)), &preview))
	expectPage(s, http.MethodPost, apiURL+"places/import?digest="+preview.Digest, body, http.StatusOK, `"added"`, key, form)
}

func loadConfig(s *ponatest.Site, p *ponatest.PONA) *conf.Config {
	s.T.Helper()
	c, err := conf.Load(p.Config)
	s.Check(err)
	return &c
}

func TestTheConsoleShowsACallAndTheSite(t *testing.T) {
	ponatest.Run(t, func(s *ponatest.Site) {
		s.Write("psaps.geojson", boundaryFile)
		p, relay, terminal := office(s, `boundaries = ["psaps.geojson"]`)
		key := consoleKey(s, p, console.Viewer)
		incident := terminal.Connect().Emergency.Incident
		for path, text := range map[string]string{
			"session": "viewer", "overview": "301", "calls?live=true": incident, "calls/" + incident: "301", "boundaries": "sip:county@",
			"nodes": relay.Node.String(), "nodes/" + relay.Node.String(): "room302", "findings": "no-psap",
		} {
			expectPage(s, http.MethodGet, apiURL+path, "", http.StatusOK, text, key)
		}
		expectPage(s, http.MethodGet, apiURL+"overview", "", http.StatusUnauthorized, "error")
		expectPage(s, http.MethodPost, apiURL+"places/import", "", http.StatusForbidden, "error", key)
		expectPage(s, http.MethodGet, consoleURL+"/metrics", "", http.StatusOK, "calls_in_progress 1")
	})
}

func TestHealthAndTheDirectoryFollowThePSAP(t *testing.T) {
	ponatest.Run(t, func(s *ponatest.Site) {
		p, relay, terminal := office(s, "")
		key := consoleKey(s, p, console.Viewer)
		expectPage(s, http.MethodGet, consoleURL+"/healthz", "", http.StatusOK, "ok")
		s.PSAP.SetDown(true)
		expectPage(s, http.MethodGet, consoleURL+"/healthz", "", http.StatusServiceUnavailable, "no route")
		expectPage(s, http.MethodGet, apiURL+"overview", "", http.StatusOK, "no answer", key)
		s.Expect(!relay.Await(connection.Services).Directory.Reachable, "the relay still advertises help")
		s.PSAP.SetDown(false)
		s.Expect(relay.Await(connection.Services).Directory.Reachable, "the relay advertises no help")
		terminal.Send(connection.Message{Type: connection.AskServices})
		numbers := terminal.Await(connection.Services).Directory.Info.Numbers
		s.Expect(slices.Contains(numbers, "911"), "the terminal is offered %q", numbers)
	})
}

func TestAnImportChangesTheNextCall(t *testing.T) {
	ponatest.Run(t, func(s *ponatest.Site) {
		s.Write("psaps.geojson", boundaryFile)
		p, relay, terminal := office(s, `boundaries = ["psaps.geojson"]`)
		key := consoleKey(s, p, console.Administrator)
		importPlaces(s, key, "node,port,floor,latitude,longitude\n"+relay.Node.String()+",room301,3,40.02,-105.27\n")
		expectPage(s, http.MethodGet, apiURL+"places/history", "", http.StatusOK, "administrator", key)
		s.Expect(len(relay.Await(connection.Registered).Positions) == 1, "the relay was not told its port's position")
		call := terminal.Connect()
		s.Expect(call.Emergency.Place.Floor == "3" && call.Routes[0].String() == "sip:county@192.0.2.210", "the call went to %v with %v", call.Routes, call.Emergency.Place)
	})
}

func TestASilentRelayIsAnAlarmUntilItIsRetired(t *testing.T) {
	ponatest.Run(t, func(s *ponatest.Site) {
		p, relay, _ := office(s, frontDesk)
		key := consoleKey(s, p, console.Viewer)
		s.Pass(time.Minute)
		s.Expect(p.Status().Relays == 1 && p.Status().Alarms == nil, "the status is %+v", p.Status())
		relay.Stop()
		p.AwaitAlarm(relay.Node.String() + " fails its health check")
		awaitNotice(s, "fails its health check")
		expectPage(s, http.MethodGet, apiURL+"nodes", "", http.StatusOK, `"unreachable"`, key)
		expectPage(s, http.MethodGet, apiURL+"overview", "", http.StatusOK, "relay", key)

		p.Stop()
		s.Expect(offline.RetireRelay(loadConfig(s, p), relay.Node) != nil, "a relay that was heard today has been forgotten")
		s.Pass(25 * time.Hour)
		s.Check(offline.RetireRelay(loadConfig(s, p), relay.Node))
		p.Start()
		s.Pass(time.Minute)
		s.Expect(p.Status().Relays == 0, "the retired relay is still checked")
	})
}

func TestLocationsAreServedByReferenceAndToTrustedSystems(t *testing.T) {
	request := func(device string) string {
		return `<locationRequest xmlns="urn:ietf:params:xml:ns:geopriv:held"><device xmlns="urn:ietf:params:xml:ns:geopriv:held:id">` + device + `</device></locationRequest>`
	}
	byMAC := func(mac chain.MAC) string {
		return request("<mac>" + strings.ReplaceAll(mac.String(), ":", "-") + "</mac>")
	}
	const heldType = "Content-Type: application/held+xml"
	ponatest.Run(t, func(s *ponatest.Site) {
		p, _, terminal := office(s, httpTable)
		call := terminal.Connect()
		expectPage(s, http.MethodGet, call.LocationURL(p), "", http.StatusOK, "ROOM>301<")
		expectPage(s, http.MethodGet, call.LocationURL(p)+"00", "", http.StatusNotFound, "")
		expectPage(s, http.MethodPost, httpURL+"/held", byMAC(terminal.MAC()), http.StatusForbidden, "http.trusted", heldType)

		s.Check(p.Reconfigure(httpTable + fmt.Sprintf("trusted = [%q]", ponatest.Client.Addr())))
		for body, text := range map[string]string{
			byMAC(terminal.MAC()): "ROOM>301<",
			byMAC(chain.MAC{4}):   "locationUnknown",
			request("<uri>sip:" + call.Emergency.Token + "@192.0.2.1</uri>"): "ROOM>301<",
		} {
			expectPage(s, http.MethodPost, httpURL+"/held", body, http.StatusOK, text, heldType)
		}
		const findService = `<findService xmlns="urn:ietf:params:xml:ns:lost1"><location id="1" profile="civic">
<civicAddress xmlns="urn:ietf:params:xml:ns:pidf:geopriv10:civicAddr"><country>US</country></civicAddress></location><service>urn:service:sos</service></findService>`
		expectPage(s, http.MethodPost, httpURL+"/lost", findService, http.StatusOK, ponatest.Route, "Content-Type: application/lost+xml")
	})
}

func TestAPostedAlertReachesTheOtherPONAAndOutlivesARestart(t *testing.T) {
	const token = "0123456789abcdef"
	ponatest.Run(t, func(s *ponatest.Site) {
		s.Write("alert.token", token)
		first := s.PONA(httpTable + "alert_token_file = \"alert.token\"\n" + ponatest.Clustered)
		second := s.PONA(ponatest.Clustered)
		expectPage(s, http.MethodPost, httpURL+"/alerts", capAlert("flood"), http.StatusUnauthorized, "token")
		expectPage(s, http.MethodPost, httpURL+"/alerts", capAlert("flood"), http.StatusOK, "flood", "Authorization: Bearer "+token)
		s.Await("both PONAs publish it", func() bool { return first.Published() == 1 && second.Published() == 1 })
		expectPage(s, http.MethodGet, apiURL+"alerts", "", http.StatusOK, "Go uphill", consoleKey(s, first, console.Viewer))
		second.Stop()
		second.Start()
		s.Await("it is published again", func() bool { return second.Status().ActiveAlerts == 1 })
		s.Pass(time.Hour)
		s.Expect(first.Published() == 0, "the alert has not expired")
	})
}

func TestThePSAPIsToldHowACallerGotNetworkAccess(t *testing.T) {
	ponatest.Run(t, func(s *ponatest.Site) {
		p, relay, admitted := office(s, "[admission]\nlisten = \"127.0.0.1:8082\"\nvlan = 911")
		token, err := admission.Token(p.StateDir)
		s.Check(err)
		form := "nas=192.0.2.9&outer=%7Bsm%3D2%7Dnurse&inner=nurse&proof=subscriber&station=" + admitted.MAC().String()
		expectPage(s, http.MethodPost, "http://127.0.0.1:8082/decide", form, http.StatusOK, "accept",
			"Content-Type: application/x-www-form-urlencoded", "Authorization: Basic "+base64.StdEncoding.EncodeToString([]byte(":"+token)))
		p.Stop()
		p.Start()
		got := admitted.Connect().Emergency.Admission
		s.Expect(got != nil && got.Proof == "subscriber" && got.Identity == "nurse", "the PSAP was told %+v", got)
		s.Expect(relay.Terminal(302).Connect().Emergency.Admission == nil, "another caller has that admission too")
	})
}

func TestTheSiteIsToldOfACallOnceAlthoughItChangesPONA(t *testing.T) {
	ponatest.Run(t, func(s *ponatest.Site) {
		const settings = "[notify.desk]\nsip = [\"sip:desk@192.0.2.60\"]\n" + ponatest.Clustered
		second := s.PONA(settings)
		first, relay, terminal := office(s, settings)
		call := terminal.Connect()
		awaitNotice(s, "301")
		first.Kill()
		relay.Reroute(second)
		terminal.ExpectSpeech(call)
		s.Pass(time.Minute)
		s.Expect(len(s.PSAP.Notices()) == 1, "the front desk got %q", s.PSAP.Notices())
	})
}

func TestARevokedRelaysRoomIsOnlyAClaim(t *testing.T) {
	ponatest.Run(t, func(s *ponatest.Site) {
		p, relay, terminal := office(s, "")
		keys := keystore.FilesOf(loadConfig(s, p).Config)
		for _, sealing := range []bool{true, false} {
			_, err := keys.Rotate(sealing)
			s.Check(err)
		}
		s.Check(p.Reconfigure(""))
		s.Expect(callAndHangUp(s, terminal).Chain[0].Verified, "a rotation has made the relay's key invalid")
		revoked, err := keys.Revoke(relay.Node)
		s.Check(err)
		s.Check(p.Reconfigure(""))
		s.Expect(!terminal.Connect().Emergency.Chain[0].Verified, "the revoked relay is still verified")
		again, err := keys.Enroll(relay.Node)
		s.Check(err)
		s.Expect(again.Certificate.KeyNumber > revoked, "the relay is enrolled with a revoked key")
	})
}

func TestAReloadThatNeedsARestartChangesNothing(t *testing.T) {
	ponatest.Run(t, func(s *ponatest.Site) {
		p, _, terminal := office(s, "")
		for _, table := range []string{httpTable, ponatest.Clustered, policyServer, "[provider]\nname = \"New\"", "[console]\nlisten = \"127.0.0.1:9\""} {
			err := p.Reconfigure("[callback]\nwindow = \"1h\"\n" + table)
			s.Expect(strings.Contains(fmt.Sprint(err), "without a restart"), "%q gave %v", table, err)
		}
		terminal.Dial("112")
		s.Expect(terminal.Await(connection.Proceeding).Window == 3*time.Hour, "a part of a refused configuration is in use")
	})
}

func TestTheCommandsAnswerAsACallWouldWhileThePONAIsStopped(t *testing.T) {
	ponatest.Run(t, func(s *ponatest.Site) {
		s.Write("psaps.geojson", boundaryFile)
		p, relay, terminal := office(s, "boundaries = [\"psaps.geojson\"]\n[routing.service.guard]\nnumbers = [\"5555\"]\nuris = [\"sip:guard@192.0.2.61\"]")
		terminal.Dial("5555")
		call := s.PSAP.AwaitCall()
		p.Interrupt()
		config, quiet := loadConfig(s, p), slog.New(slog.DiscardHandler)
		s.Check(offline.AcceptMoves(config))
		q, err := offline.Inquire(config, quiet)
		s.Check(err)
		defer q.Close()

		where, _ := q.LocatePort(relay.Node, "room301")
		s.Expect(where.Place.Civic == call.Emergency.Place.Civic, "the command says %v, and the call said %v", where.Place, call.Emergency.Place)
		routing := q.Route(s.T.Context(), "5555", location.Location{})
		s.Expect(routing.URIs[0] == call.Routes[0].String() && routing.Service == call.Emergency.Service, "the command says %+v", routing)
		findings := slices.Collect(q.Audit(s.T.Context(), quiet))
		s.Expect(slices.ContainsFunc(findings, func(f locdb.Finding) bool { return strings.Contains(f.String(), "room301") }), "the audit has found %v", findings)
		s.Expect(len(q.AlertPlaces()) == 3, "alerts are targeted at %d ports", len(q.AlertPlaces()))

		annotator, err := q.Annotator()
		s.Check(err)
		hops := make([]dissect.Hop, 1)
		annotator.Annotate(chain.Frame{Chain: chain.Chain(nil).Push(chain.Hop{Node: relay.Node, Port: 301, KeyNumber: 1}, chain.Key{}, 0)}, hops)
		s.Expect(hops[0].Check == "wrong tag" && hops[0].PortName == "room301", "a forged hop is described as %+v", hops[0])

		records, err := offline.Calls(config)(calllog.Query{})
		s.Check(err)
		var exported strings.Builder
		s.Check(calllog.WriteCSV(&exported, slices.Values(records)))
		s.Expect(len(records) == 1 && strings.Contains(exported.String(), call.Emergency.Incident), "the records are %s", &exported)
	})
}

func TestAnOpenConsoleFollowsCallsUntilItsKeyIsRevoked(t *testing.T) {
	ponatest.Run(t, func(s *ponatest.Site) {
		p, relay, terminal := office(s, "")
		key, stream := consoleKey(s, p, console.Viewer), make(chan string, 1)
		go func() {
			_, events := s.Fetch(http.MethodGet, apiURL+"events", "", key)
			stream <- events
		}()
		s.Pass(time.Second)
		incident := terminal.Connect().Emergency.Incident
		s.RelayWithWrongKey(p, 999)
		relay.Stop()
		s.Pass(time.Minute)
		_, err := console.Credentials(p.StateDir).Revoke(string(console.Viewer))
		s.Check(err)
		s.Await("the stream has ended", func() bool { return len(stream) > 0 })
		events := <-stream
		s.Expect(strings.Contains(events, incident) && strings.Contains(events, relay.Node.String()), "the stream lacks the call or the dead relay:\n%s", events)
	})
}

func TestTheStatusShowsTheClusterAndUnwiseSettings(t *testing.T) {
	ponatest.Run(t, func(s *ponatest.Site) {
		other := s.PONA(ponatest.Clustered)
		p := s.PONA("[route.spare]\nuri = \"sip:spare@192.0.2.220\"\nnena_ids = true\n" + ponatest.Clustered)
		p.SetDraining(true)
		var printed strings.Builder
		s.Check(p.Status().Print(&printed))
		for _, line := range []string{"draining", "PONA " + other.Node.String() + ": alive", "route " + ponatest.Route, "[route.spare] is not used", "needs provider.domain"} {
			s.Expect(strings.Contains(printed.String(), line), "the status lacks %q:\n%s", line, &printed)
		}
	})
}

func TestTwoRelaysWithOneKeyAreAnAlarm(t *testing.T) {
	ponatest.Run(t, func(s *ponatest.Site) {
		p, relay, terminal := office(s, "")
		p.Stop()
		p.Start()
		relay.Await(connection.Registered)
		s.Expect(!p.HasAlarm("give each its own"), "a restart of the PONA counts as a second relay")
		relay.Clone(999)
		p.AwaitAlarm("two relays have used the key of node " + relay.Node.String())
		terminal.Connect()
	})
}
