package e2e

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/internal/node"
	"github.com/emsvc/emsvc/internal/test/testenv"
)

const (
	hookSecret = "c2VjcmV0IG9mIHRoZSB0ZXN0J3MgZnJvbnQgZGVzaw=="
	smtpTable  = `
[smtp]
server = "192.0.2.2:587"
from = "PONA <pona@example.org>"
ca = "desk.pem"
username = "pona"
password_file = "smtp.password"
`
)

// frontDesk takes webhooks and e-mail at 192.0.2.2, with Python's HTTP server and aiosmtpd.
type frontDesk struct {
	*lab.Process
	t    *testing.T
	site *lab.Site
	host *lab.Host
}

func newFrontDesk(t *testing.T, s *lab.Site, at *lab.Host, ponas ...*lab.Host) *frontDesk {
	t.Helper()
	certificate := selfSigned("192.0.2.2")
	for _, h := range append(ponas, at) {
		h.Write("desk.pem", certificate)
		h.Write("hook.secret", "whsec_"+hookSecret+"\n")
		h.Write("smtp.password", "letmein\n")
	}
	return &frontDesk{t: t, site: s, host: at}
}

func (d *frontDesk) open(withoutMechanisms ...string) {
	testenv.Program(d.t, "aiosmtpd")
	script, err := filepath.Abs("testdata/front_desk.py")
	lab.Must(err)
	pem := d.host.File("desk.pem")
	d.Process = d.host.StartCommand(exec.Command("/usr/bin/python3", append([]string{script, hookSecret, pem, pem}, withoutMechanisms...)...))
	d.await("ready", "")
}

// got returns the notifications to a path or a mailbox that contain some text.
func (d *frontDesk) got(to, holding string) (texts []string) {
	for line := range strings.Lines(d.Output()) {
		var notice struct{ To, Text string }
		if json.Unmarshal([]byte(line), &notice) == nil && notice.To == to && strings.Contains(notice.Text, holding) {
			texts = append(texts, notice.Text)
		}
	}
	return texts
}

func (d *frontDesk) await(to, holding string) string {
	d.site.Await(to+" gets "+holding, func() bool {
		lab.Expect(d.Running(), "the front desk has exited")
		return len(d.got(to, holding)) > 0
	})
	return d.got(to, holding)[0]
}

func hookTable(name, settings string) string {
	return fmt.Sprintf("\n[notify.%s]\nwebhook = \"https://192.0.2.2:8443/%[1]s\"\nsecret_file = \"hook.secret\"\nca = \"desk.pem\"\n%s\n", name, settings)
}

func TestTheSiteIsToldOfACallOnceInEveryWay(t *testing.T) {
	withSIPp(t, func(s *sippSite) {
		desk := newFrontDesk(t, s.Site, s.outside, s.gateway)
		centre := s.outside.PSAP(lab.PSAPAddress)
		desk.open()
		const challenge = `WWW-Authenticate: Digest realm="desk", nonce="1234", algorithm=MD5`
		phoneOnDesk := s.psap(5070, "udp", gets("MESSAGE"), replies(401, challenge), takes("MESSAGE"))
		s.pona = s.gateway.PONA(`ports = ["eth1"]` + lab.Address + "building = \"Süd\"\n[port.eth1.location]\nroom = \"301\"\n" + lab.Routing + smtpTable +
			hookTable("south", "places = [{ building = \"süd\" }]\nemail = [\"south@example.org\"]\nsip = \"desk\"") + hookTable("north", `places = [{ building = "Nord" }]`) +
			"[route.desk]\nuri = \"sip:desk@192.0.2.2:5070;transport=udp\"\nusername = \"pona\"\npassword = \"letmein\"\n[callback]\nnumbers = [\"+13035550100\"]\n")
		s.pona.AwaitReady()
		phone, call := connect(s.Site, s.caller, centre)
		token, _, _ := strings.Cut(call.Contact(), ";")
		wanted := []string{"EMERGENCY CALL", "1619 Pine Street, building Süd, room 301", "Service: sos", "Call back: +13035550100", "Call back: " + token}
		expectText("the webhook", desk.await("/south", ""), wanted...)
		expectText("the e-mail", desk.await("south@example.org", ""), append(wanted, "Subject: EMERGENCY CALL: 1619 Pine Street, building Süd")...)
		expectText("the MESSAGE", phoneOnDesk.await("MESSAGE", 2), append(wanted, "MESSAGE sip:desk@192.0.2.2:5070", "Authorization: Digest")...)
		phoneOnDesk.finish()
		s.pona.AwaitCount("notifications_sent", 3)

		restart(s.pona, syscall.SIGTERM)
		s.AwaitAudio(call, 25)
		hangUp(phone, call)
		lab.Expect(s.pona.Count("calls_picked_up") == 1 && s.pona.Count("notifications_sent") == 0, "the call was announced again")
		lab.Expect(len(desk.got("/south", "")) == 1 && len(desk.got("/north", "")) == 0, "the desk got:\n%s", desk.Output())
		s.ExpectCallback(phone, centre, token+";transport=tcp")
	})
}

func TestANotificationOutlivesItsPONAAndDelaysNoCall(t *testing.T) {
	withSIPp(t, func(s *sippSite) {
		desk := newFrontDesk(t, s.Site, s.outside, s.gateway)
		centre := s.outside.PSAP(lab.PSAPAddress)
		s.pona = s.gateway.PONA(`ports = ["eth1"]` + lab.Address + lab.Routing + smtpTable + hookTable("desk", `email = ["desk@example.org"]`))
		s.pona.AwaitReady()
		trial := s.pona.Command("notify", "test")
		lab.Expect(trial.Wait() == 1 && strings.Count(trial.Output(), "connection refused") == 2, "the test says: %s", trial.Output())

		phone, call := connect(s.Site, s.caller, centre)
		s.pona.AwaitAlarm("cannot notify desk by email")
		hangUp(phone, call)
		s.Await("the queue is on disk", func() bool {
			queue, _ := os.ReadFile(s.gateway.File("state/notices.json")) // The file may not exist yet.
			return strings.Count(string(queue), `"channel"`) == 2
		})
		restart(s.pona, os.Kill, func() { desk.open("PLAIN") })
		desk.await("/desk", "EMERGENCY CALL")
		desk.await("desk@example.org", "EMERGENCY CALL")
		s.pona.Await("has no such alarm", func(s node.Status) bool { return !strings.Contains(strings.Join(s.Alarms, " "), "notify") })

		expectText("the test", s.pona.Command("notify", "test", "desk").Succeed(), "webhook", "desk@example.org  delivered")
		desk.await("desk@example.org", "no emergency")
		s.gateway.Write("hook.secret", strings.Repeat("A", 32))
		s.gateway.Write("smtp.password", "wrong")
		trial = s.pona.Command("notify", "test")
		trial.Wait()
		expectText("the test", trial.Output(), "answered 401", "answered 535 to AUTH")
	})
}

func TestAnAlarmIsNotified(t *testing.T) {
	withSIPp(t, func(s *sippSite) {
		desk := newFrontDesk(t, s.Site, s.outside, s.gateway)
		desk.open()
		s.pona = s.gateway.PONA(`ports = ["eth1"]` + lab.Address + lab.Routing + hookTable("operator", `events = ["alarm"]`) + hookTable("desk", ""))
		desk.await("/operator", "Raised: route sip:psap@"+lab.PSAPAddress+";transport=tcp does not answer")
		expectText("/healthz", askConsole(s.pona, "/healthz", 503), "no route to a PSAP works")

		// The desk has not subscribed to alarms, so a later test notification must be the first that it gets.
		s.pona.Command("notify", "test", "desk").Succeed()
		desk.await("/desk", "no emergency")
		lab.Expect(len(desk.got("/desk", "")) == 1, "the desk got:\n%s", desk.Output())
	})
}
