package pona_test

import (
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/fiorix/go-diameter/v4/diam"

	"github.com/emsvc/emsvc/internal/aaa/diameter"
	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/internal/pona/conf"
	"github.com/emsvc/emsvc/internal/test/ponatest"
)

const (
	frontDesk    = "[notify.desk]\nsip = [\"sip:desk@192.0.2.60\"]\nevents = [\"call\", \"alarm\"]\n"
	policyServer = "[diameter]\nhost = \"pona.example.org\"\nrealm = \"example.org\"\npeers = [\"tcp://192.0.2.70:3868\"]\npcrf_realm = \"policy.example\"\n"
)

// capAlert is a public alert for the whole site, which lasts an hour.
func capAlert(identifier string) string {
	const template = `<alert xmlns="urn:oasis:names:tc:emergency:cap:1.2"><identifier>%s</identifier><sender>weather@example.org</sender>
<sent>%s</sent><status>Actual</status><msgType>Alert</msgType><scope>Public</scope><info><category>Met</category><event>Flood</event>
<urgency>Immediate</urgency><severity>Severe</severity><certainty>Observed</certainty><expires>%s</expires><headline>Go uphill</headline></info></alert>`
	const layout = "2006-01-02T15:04:05-07:00"
	return fmt.Sprintf(template, identifier, time.Now().Format(layout), time.Now().Add(time.Hour).Format(layout))
}

func awaitNotice(s *ponatest.Site, text string) {
	s.T.Helper()
	s.Await("the front desk is told of "+text, func() bool { return strings.Contains(strings.Join(s.PSAP.Notices(), "\n"), text) })
}

// expectCallsGoOn checks that a call is still up, and that a new one goes through.
func expectCallsGoOn(s *ponatest.Site, relay *ponatest.Relay, terminal *ponatest.Terminal, call *ponatest.Call) {
	s.T.Helper()
	terminal.ExpectSpeech(call)
	relay.Terminal(302).Connect()
}

func TestAFeedThatPanicsIsRestartedAndCallsGoOn(t *testing.T) {
	ponatest.Run(t, func(s *ponatest.Site) {
		p, relay, terminal := office(s, "[feed.weather]\nurl = \"http://192.0.2.80:80/alert\"\ninterval = \"1s\"")
		call := terminal.Connect()
		p.AwaitAlarm("alerts may be missed: feed weather")
		var latest atomic.Pointer[string]
		latest.Store(new(capAlert("first")))
		p.Faults.PanicInPublish.Store(true)
		s.Serve("192.0.2.80:80", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, *latest.Load()) })
		p.AwaitAlarm(`task "feed weather" has crashed`)
		expectCallsGoOn(s, relay, terminal, call)

		latest.Store(new(capAlert("second")))
		s.Await("the restarted feed has brought the next alert", func() bool { return p.Published() == 2 })
	})
}

func TestANotifierThatPanicsIsRestartedAndCallsGoOn(t *testing.T) {
	ponatest.Run(t, func(s *ponatest.Site) {
		p, relay, terminal := office(s, frontDesk)
		p.Faults.PanicInInform.Store(true)
		call := terminal.Connect()
		p.AwaitAlarm(`task "notifier" has crashed`)
		expectCallsGoOn(s, relay, terminal, call)
		for _, text := range []string{"301", "302", "has crashed"} { // The first is the notice that it crashed on.
			awaitNotice(s, text)
		}
	})
}

// panickingConn stands for a bug in the code that reads a connection.
type panickingConn struct{ net.Conn }

func (panickingConn) Read([]byte) (int, error)    { panic("injected fault") }
func (panickingConn) Write(b []byte) (int, error) { return len(b), nil }

// grantEverything plays a policy server, and counts the sessions that it is told to end.
func grantEverything(conn net.Conn, released *atomic.Int32) {
	defer conn.Close()
	self := &diameter.Node{Config: diameter.Config{Host: "pcrf.policy.example", Realm: "policy.example"}}
	for {
		request, err := diameter.Read(conn)
		if err != nil {
			return
		}
		if request.Is(diameter.Rx, diam.SessionTermination) {
			released.Add(1)
		}
		_, _ = self.Answer(request, diam.Success).WriteTo(conn) // A failure ends the next read too.
	}
}

func TestADiameterLinkThatPanicsIsRestartedAndCallsGoOn(t *testing.T) {
	ponatest.Run(t, func(s *ponatest.Site) {
		p, relay, terminal := office(s, policyServer)
		call := terminal.Connect()
		var dialled, released atomic.Int32
		p.Faults.ExpectPanic()
		s.TCP.OnDial("192.0.2.70:3868", func() net.Conn {
			ours, theirs := net.Pipe()
			if dialled.Add(1) == 1 {
				return panickingConn{ours}
			}
			go grantEverything(theirs, &released)
			return ours
		})
		p.AwaitAlarm(`task "Diameter link tcp://192.0.2.70:3868" has crashed`)
		s.Await("the link is up again", func() bool { return !p.HasAlarm("is not connected") })
		expectCallsGoOn(s, relay, terminal, call)
		s.Expect(p.Count("calls_prioritised") == 1, "the new call has no priority")
		p.Interrupt()
		s.Expect(released.Load() == 2, "%d of 2 calls have released their priority", released.Load())
	})
}

func TestUnreadableOptionalFilesAreAlarmsUntilAReload(t *testing.T) {
	const settings = `boundaries = ["psaps.geojson"]
[http]
listen = "192.0.2.1:8443"
certificate = "http.pem"
[notify.desk]
webhook = "http://192.0.2.60/"
secret_file = "hook.secret"
events = ["test_call"]`
	files := []string{"psaps.geojson", "http.pem", "hook.secret"}
	ponatest.Run(t, func(s *ponatest.Site) {
		s.Write("psaps.geojson", `{"type":`)
		p, _, terminal := office(s, settings)
		call := terminal.Connect()
		s.Expect(call.LocationURL(p) == "" && !p.Status().HTTP.IsValid(), "HTTP is served without its certificate")
		config, err := conf.Load(p.Config)
		s.Check(err)
		_, err = config.CheckFiles(slog.New(slog.DiscardHandler))
		checked, reloaded := fmt.Sprint(err), fmt.Sprint(p.Reconfigure(settings))
		for _, file := range files {
			s.Expect(p.HasAlarm(file), "no alarm names %s: %q", file, p.Status().Alarms)
			s.Expect(strings.Contains(checked, file) && strings.Contains(reloaded, file), "%s is no error in %q or %q", file, checked, reloaded)
		}

		s.Write("psaps.geojson", boundaryFile)
		s.Write("http.pem", lab.NewAuthority("site").Issue("pona.example"))
		s.Write("hook.secret", strings.Repeat("abcd", 10))
		s.Check(p.Reconfigure(settings))
		s.Await("HTTPS is served", func() bool { return strings.HasPrefix(call.LocationURL(p), "https://192.0.2.1:8443/") })
		s.Expect(p.Status().Alarms == nil, "the alarms are still %q", p.Status().Alarms)
	})
}

func TestNoFeaturesFileCanStopTheStart(t *testing.T) {
	const settings = `[http]
listen = "192.0.2.1:8080"
alert_token_file = "alert.token"
[console]
certificate = "console.pem"
[feed.weather]
url = "https://192.0.2.80/"
ca = "feed.pem"
[notify.desk]
email = ["Desk <desk@example.org>"]
[smtp]
server = "192.0.2.60:465"
from = "pona@example.org"
username = "pona"
password_file = "smtp.password"
[admission]
listen = "127.0.0.1:8082"
vlan = 911
certificate = "admission.pem"
[admission.nas.all]
network = "192.0.2.0/24"
secret_file = "nas.secret"
` + policyServer + `ca = "diameter.pem"`
	ponatest.Run(t, func(s *ponatest.Site) {
		s.Write("alert.token", "too short")
		s.Write("feed.pem", "no certificate")
		s.Write("console.pem", "no certificate")
		p, _, terminal := office(s, settings)
		terminal.Connect()
		keys := []string{"http.alert_token_file", "console.certificate", "feed.weather.ca", "smtp.password_file", "admission.certificate", "nas.all.secret_file", "diameter.ca"}
		for _, key := range keys {
			p.AwaitAlarm(key)
		}
		s.Expect(!p.Status().Console.IsValid() && p.Status().Feeds == nil, "a feature runs without its certificate: %+v", p.Status())
		expectPage(s, http.MethodPost, httpURL+"/alerts", capAlert("flood"), http.StatusForbidden, "", "Authorization: Bearer too short")
	})
}

func TestARoutesPasswordIsRequired(t *testing.T) {
	ponatest.Run(t, func(s *ponatest.Site) {
		p := s.Machine("test = [\"carrier\"]\n[route.carrier]\nuri = \"sip:192.0.2.220\"\nusername = \"site\"\npassword_file = \"carrier.password\"")
		err := p.TryStart()
		s.Expect(strings.Contains(fmt.Sprint(err), "route.carrier.password_file"), "the start gave %v", err)
		s.Write("carrier.password", "secret\r\n")
		p.Start()
		s.Relay(p, 301).Terminal(301).Dial("test.sos")
		s.Expect(s.PSAP.AwaitCall().Routes[0].Password == "secret", "the route has no password")
	})
}

func TestStoresThatCannotBeOpenedStopNoCall(t *testing.T) {
	ponatest.Run(t, func(s *ponatest.Site) {
		p := s.Machine("")
		for _, file := range []string{"bindings.db", "calls.db", "locations.db", "places.db", "notices.json"} {
			s.Check(os.Mkdir(filepath.Join(p.StateDir, file), 0o700))
		}
		p.Start()
		terminal := s.Relay(p, 301).Terminal(301)
		e := callAndHangUp(s, terminal)
		s.Pass(time.Hour)
		expectCallback(s, p, e.Token, terminal)
		s.Expect(e.Place.Room == "301" && len(p.Status().Alarms) == 4, "the room is %q, and the alarms are %q", e.Place.Room, p.Status().Alarms)
	})
}

func TestANoticeWaitsForItsWebhooksSecret(t *testing.T) {
	const settings = "[notify.desk]\nwebhook = \"http://192.0.2.60:80/\"\nsecret_file = \"hook.secret\""
	ponatest.Run(t, func(s *ponatest.Site) {
		posted := make(chan string, 8)
		s.Serve("192.0.2.60:80", func(_ http.ResponseWriter, r *http.Request) {
			body, _ := io.ReadAll(r.Body) // The test looks at what has come.
			posted <- r.Header.Get("Webhook-Signature") + " " + string(body)
		})
		p, relay, terminal := office(s, settings)
		terminal.Connect()
		relay.Terminal(302).Connect()
		p.AwaitAlarm("cannot notify")
		s.Expect(len(posted) == 0, "a notice was posted without a signature")
		p.Stop()
		s.Write("hook.secret", strings.Repeat("abcd", 10))
		p.Start()
		s.Await("both notices are posted", func() bool { return len(posted) == 2 })
		notices := <-posted + <-posted
		s.Expect(strings.Count(notices, "v1,") == 2 && strings.Contains(notices, `"room":"301"`), "the webhook got %s", notices)
	})
}

func TestAListenerWhosePortIsTakenStartsOnceItIsFree(t *testing.T) {
	ponatest.Run(t, func(s *ponatest.Site) {
		squatter, err := s.TCP.Listen("tcp", "192.0.2.1:8080")
		s.Check(err)
		p, _, terminal := office(s, "[http]\nlisten = \"192.0.2.1:8080\"")
		call := terminal.Connect()
		p.AwaitAlarm("locations are not served over HTTP")
		s.Expect(call.LocationURL(p) == "", "a call gets a location URI that is not served")
		s.Check(squatter.Close())
		s.Await("the alarm has ended", func() bool { return p.Status().Alarms == nil })
		expectPage(s, http.MethodGet, call.LocationURL(p), "", http.StatusOK, "301")
	})
}

// boundaryFile gives a PSAP to a square around Boulder.
const boundaryFile = `{"type":"Feature","properties":{"ServiceURI":"sip:county@192.0.2.210","ServiceURN":"urn:service:sos"},
"geometry":{"type":"Polygon","coordinates":[[[-106,39],[-105,39],[-105,41],[-106,41],[-106,39]]]}}`

// expectPage makes an HTTP request, and checks its status and that its body holds some text.
func expectPage(s *ponatest.Site, method, url, body string, status int, text string, headers ...string) string {
	s.T.Helper()
	got, answer := s.Fetch(method, url, body, headers...)
	s.Expect(got == status && strings.Contains(answer, text), "%s %s gave %d, not %d with %q:\n%s", method, url, got, status, text, answer)
	return answer
}
