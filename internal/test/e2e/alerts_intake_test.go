package e2e

import (
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/emsvc/emsvc/internal/alerting/bulletin"
	"github.com/emsvc/emsvc/internal/alerting/store"
	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/internal/test/testenv"
)

const (
	alertToken  = "0123456789abcdef"
	alertsAt    = "http://127.0.0.1:8080/alerts"
	alertIntake = "ports = [\"eth*\"]" + lab.Address + "[sip]\nlisten = \"127.0.0.1:5060\"\n[routing]\ndefault = [\"sip:psap@127.0.0.1:5080\"]\n" +
		"[http]\nlisten = \"127.0.0.1:8080\"\nalert_token_file = \"token\"\n"
)

// agencyAlert returns a CAP alert with the status Actual and no expiry, which lasts a day. The argument infos is XML.
func agencyAlert(identifier, infos string) string {
	return fmt.Sprintf(`<alert xmlns="urn:oasis:names:tc:emergency:cap:1.2"><identifier>%s</identifier><sender>met</sender><sent>%s</sent>
<status>Actual</status><msgType>Alert</msgType><scope>Public</scope><info>%s</info></alert>`, identifier, time.Now().Format(time.RFC3339), infos)
}

// alertPONA is a PONA that takes alerts by command and by HTTP, with a terminal's host on its port.
type alertPONA struct {
	*lab.Daemon
	t      *testing.T
	device *lab.Host
}

func newAlertPONA(t *testing.T, s *lab.Site, h *lab.Host, settings string) alertPONA {
	h.Write("token", alertToken+"\r\n")

	device := s.Host("terminal-" + h.Name)
	s.Cable(device, "eth0", h, "eth0")
	d := alertPONA{h.PONA(alertIntake + settings), t, device}
	d.AwaitReady()
	return d
}

// states returns the identifier and state of each alert in `pona alerts list`, sorted, without the Cancel messages.
func (d alertPONA) states() string {
	list := d.Command("alerts", "list", "--json")
	list.Wait()
	var result struct{ Alerts []store.Entry }
	lab.Must(json.Unmarshal([]byte(list.Output()), &result))
	var states []string
	for _, e := range result.Alerts {
		if e.Type != "Cancel" {
			states = append(states, e.Identifier+" "+string(e.State))
		}
	}
	slices.Sort(states)
	return strings.Join(states, ", ")
}

func (d alertPONA) expectStates(want string) {
	got := d.states()
	lab.Expect(got == want, "the list has %q, not %q", got, want)
}

// curl returns the response's body followed by its status code.
func (d alertPONA) curl(args ...string) string {
	args = append([]string{"--silent", "--noproxy", "*", "--write-out", "%{http_code}"}, args...)
	return d.Host.StartCommand(exec.Command(testenv.Program(d.t, "curl"), args...)).Succeed()
}

func (d alertPONA) post(token, document string) string {
	return d.curl("--oauth2-bearer", token, "--data-binary", "@"+d.Host.Write("posted.xml", document), alertsAt)
}

func (d alertPONA) serves(document string) bool {
	return d.curl(fmt.Sprintf("%s/%X.xml", alertsAt, bulletin.Identifier([]byte(document)))) == document+"200"
}

func TestAlertsFromTheOperator(t *testing.T) {
	play(t, func(s *lab.Site) {
		d := newAlertPONA(t, s, s.Host("pona"), "")
		storm := agencyAlert("storm", "<headline>Storm</headline>")
		good, bad := d.Host.Write("storm.xml", storm), d.Host.Write("bad.xml", strings.Replace(storm, "Actual", "Real", 1))
		refused := d.Command("alerts", "add", good, bad)
		lab.Expect(refused.Wait() == 1, "a bad file was taken")
		expectText("the refusal", refused.Log(), `bad.xml:2: <status> is "Real"`)
		d.expectStates("")

		expectText("the receipt", d.Command("alerts", "add", good).Succeed(), "storm: active until")
		lab.Expect(d.serves(storm), "it is not served at once")
		expectText("the receipt", d.Command("alerts", "add", good).Succeed(), "here already")
		lab.Expect(d.Command("alerts", "issue", "--headline", "x", "--circle", "95,0 1").Wait() == 2, "a circle off the earth was taken")

		d.Stop()
		d.Command("alerts", "issue", "--identifier", "gas", "--headline", "Gas <leak>").Succeed()
		d.Command("alerts", "issue", "--identifier", "drill", "--headline", "Drill", "--status", "exercise").Succeed()
		d.Start()
		d.AwaitCount("alerts_published", 2)
		d.Command("alerts", "issue", "--identifier", "gas2", "--update", "gas", "--headline", "Gas", "--effective", "1h").Succeed()
		d.Command("alerts", "cancel", "storm").Succeed()
		lab.Expect(!d.serves(storm), "it is served though cancelled")
		d.expectStates("drill withheld, gas updated, gas2 pending, storm cancelled")

		t.Run("agencies", func(t *testing.T) {
			files, _ := filepath.Glob(testenv.Corpus(t, "examples/cap/*.xml"))
			if added := d.Command(append([]string{"alerts", "add"}, files...)...); added.Wait() != 0 || strings.Count(added.Output(), "\n") != len(files) {
				t.Error(added.Output(), added.Log())
			}
		})
	})
}

func TestAlertsOverHTTP(t *testing.T) {
	play(t, func(s *lab.Site) {
		h := s.Host("pona")
		flood := agencyAlert("flood", "<headline>Flood</headline>")
		var up atomic.Bool
		agency := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if !up.Load() {
				w.WriteHeader(http.StatusBadGateway)
			}
			_, _ = w.Write([]byte(map[string]string{"/rss": "<rss><channel><item><link>flood</link></item></channel></rss>", "/flood": flood}[r.URL.Path]))
		}))
		lab.Must(agency.Listener.Close())
		lab.Must(h.Do(func() (err error) { agency.Listener, err = net.Listen("tcp", "127.0.0.1:0"); return err }))
		agency.Start()
		s.Defer(agency.Close)
		d := newAlertPONA(t, s, h, "")
		d.Reload(alertIntake + fmt.Sprintf("[feed.met]\nurl = \"%s/rss\"\ninterval = \"1s\"\n", agency.URL))
		d.AwaitAlarm("feed met: HTTP 502")
		up.Store(true)

		fire := agencyAlert("fire", "<headline>Fire</headline>")
		expectText("a wrong token", d.post(alertToken+"0", fire), "401")
		expectText("no token", d.curl("--data", fire, alertsAt), "401")
		expectText("half an alert", d.post(alertToken, fire[:200]), "line 2: not XML", "400")
		expectText("a deep one", d.post(alertToken, strings.Repeat("<a>", 1000)), "413")
		lab.Expect(!d.serves(fire), "a refused alert is served")
		expectText("the receipt", d.post(alertToken, fire), `"state":"active"`, "200")
		lab.Expect(d.serves(fire), "it is not served at once")

		s.Await("the feed's alert is stored", func() bool { return d.states() == "fire active, flood active" })
		d.Command("alerts", "cancel", "flood").Succeed()
		d.Kill()
		d.Start()
		d.AwaitReady()
		d.AwaitCount("alerts_duplicate", 1)
		lab.Expect(d.serves(fire) && !d.serves(flood), "a restart changed what is active")
	})
}

func TestPONAsShareAlerts(t *testing.T) {
	testenv.Program(t, "nats-server")
	play(t, func(s *lab.Site) {
		backbone := s.Switch("backbone")
		servers := s.NATS(backbone, "198.51.100")
		var secret []byte
		start := func(name string, number int) alertPONA {
			h := s.Host(name)
			backbone.Plug(h, "nats0").AddAddress(fmt.Sprintf("198.51.100.%d/24", number))
			if secret != nil {
				lab.Must(os.Mkdir(h.File("state"), 0o700))
				h.Write("state/site.key", string(secret))
			}
			d := newAlertPONA(t, s, h, servers.Config(h))
			var err error
			secret, err = os.ReadFile(h.File("state/site.key"))
			lab.Must(err)
			return d
		}
		west, east := start("west", 11), start("east", 12)
		large := agencyAlert("large", "<description>"+strings.Repeat("0123456789", bulletin.MaxDocument/10-100)+"</description>")
		west.post(alertToken, large)
		west.Command("alerts", "issue", "--identifier", "gas", "--headline", "Gas").Succeed()
		s.Await("east has both", func() bool { return east.states() == "gas active, large active" })
		lab.Expect(east.serves(large), "east does not serve the large alert")
		east.Command("alerts", "cancel", "gas").Succeed()
		s.Await("west has the Cancel", func() bool { return west.states() == "gas cancelled, large active" })

		late := start("late", 13)
		s.Await("a new PONA has caught up", func() bool { return late.states() == "gas cancelled, large active" })
		lab.Expect(late.serves(large) && late.Count("alerts_published") == 1, "it published the cancelled alert, or not the other")
	})
}
