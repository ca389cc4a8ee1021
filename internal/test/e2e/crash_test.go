package e2e

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/fiorix/go-diameter/v4/diam"
	"github.com/fiorix/go-diameter/v4/diam/avp"

	"github.com/emsvc/emsvc/internal/aaa/diameter"
	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/internal/lab/psap"
	"github.com/emsvc/emsvc/internal/node"
	"github.com/emsvc/emsvc/internal/test/testenv"
)

// Each of these functions runs within the task that the test crashes.
var (
	crashInFeed     = crashPoint{pkg: "internal/alerting/capxml", function: "Read"}
	crashInNotifier = crashPoint{pkg: "internal/pona/notify", receiver: "Webhook", function: "Send"}
	crashInDiameter = crashPoint{pkg: "internal/aaa/diameter", function: "Read"}
)

// TestAPanicInAFeatureStopsNoCall makes three optional features of a real PONA panic, one after another, during a call.
func TestAPanicInAFeatureStopsNoCall(t *testing.T) {
	testenv.Root(t)
	crashable := buildCrashablePONA(t, crashInFeed, crashInNotifier, crashInDiameter)
	t.Parallel()
	folderOf := func(program string, _ []string) string {
		if program == "pona" {
			return crashable
		}
		return binaries
	}
	runSiteWith(t, folderOf, func(s *lab.Site) {
		site := newCrashSite(s)
		phone, call := connect(s, site.caller, site.centre)
		talk := conversation{"the first call", call, phone.Heard}
		talk.expectSpeech(s)
		site.pona.AwaitCount("notifications_sent", 1)

		for _, crashAndRecover := range []func(){site.crashNotifier, site.crashFeed, site.crashDiameterLink} {
			crashAndRecover()
			talk.expectSpeech(s)
			site.expectNewCall()
		}
		crashes := strings.Count(site.pona.Log(), "a task has crashed")
		lab.Expect(crashes == 3, "the PONA has logged %d crashes, not 3", crashes)
		hangUp(phone, call)
		s.ExpectCallback(phone, site.centre, call.Contact())
	})
}

// crashSite is a PONA with an alert feed, a webhook and a Diameter peer, all on its own loopback interface.
type crashSite struct {
	*lab.Site
	pona            *lab.Daemon
	centre          *psap.PSAP
	caller, visitor *lab.Host
	policyServer    lab.DiameterPeer
	feedHasAlert    atomic.Bool
	webhooks        atomic.Int64 // This counts the notifications that have arrived.
}

func newCrashSite(s *lab.Site) *crashSite {
	host := s.Host("pona")
	c := &crashSite{Site: s, centre: s.Outside(host).PSAP(lab.PSAPAddress), caller: s.Host("terminal"), visitor: s.Host("visitor")}
	s.Cable(c.caller, "eth0", host, "eth1")
	s.Cable(c.visitor, "eth0", host, "eth2")
	url := c.serveHTTP(host)
	host.DiameterAgent()
	c.policyServer = host.DiameterPeer("monitor", "policy.example", diameter.Rx)
	host.Write("hook.secret", "whsec_"+hookSecret+"\n")
	c.pona = host.PONA(`ports = ["eth*"]` + lab.Address + "[port.eth2.location]\nfloor = \"3\"\nroom = \"302\"\n" + lab.Routing + lab.Diameter + fmt.Sprintf(`
[feed.met]
url = "%[1]s/feed"
interval = "1s"

[notify.desk]
webhook = "%[1]s/desk"
secret_file = "hook.secret"
`, url))
	c.pona.AwaitReady()
	s.Await("the PONA answers over Diameter", c.answersDiameter)
	return c
}

// serveHTTP serves the feed and takes the webhooks. It returns the server's URL.
func (c *crashSite) serveHTTP(h *lab.Host) string {
	alert := agencyAlert("flood", "<headline>Flood</headline>")
	routes := http.NewServeMux()
	routes.HandleFunc("POST /desk", func(http.ResponseWriter, *http.Request) { c.webhooks.Add(1) })
	routes.HandleFunc("GET /feed", func(w http.ResponseWriter, _ *http.Request) {
		document := "<rss><channel></channel></rss>"
		if c.feedHasAlert.Load() {
			document = alert
		}
		_, _ = io.WriteString(w, document) // The PONA polls again if this is lost.
	})
	server := &httptest.Server{Config: &http.Server{Handler: routes}}
	lab.Must(h.Do(func() (err error) {
		server.Listener, err = net.Listen("tcp", "127.0.0.1:0")
		return err
	}))
	server.Start()
	c.Defer(server.Close)
	return server.URL
}

func (c *crashSite) expectNewCall() {
	lab.ExpectPlace(c.Dial(c.visitor, c.centre, "112"), "3", "302")
}

func (c *crashSite) awaitCrashAlarm(task string) {
	c.pona.AwaitAlarm(fmt.Sprintf("task %q has crashed", task))
}

// crashNotifier crashes the delivery of a new call's notification. The restarted notifier must deliver it.
func (c *crashSite) crashNotifier() {
	delivered := c.webhooks.Load()
	crashInNotifier.arm(c.pona.Host)
	c.expectNewCall()
	c.awaitCrashAlarm("notifier")
	c.Await("the notification is delivered", func() bool { return c.webhooks.Load() > delivered })
}

// crashFeed crashes the next poll. The restarted feed must fetch an alert that is published afterwards.
func (c *crashSite) crashFeed() {
	crashInFeed.arm(c.pona.Host)
	c.awaitCrashAlarm("feed met")
	c.feedHasAlert.Store(true)
	c.pona.AwaitCount("alerts_published", 1)
}

// crashDiameterLink crashes the link's reader. The restarted link must connect again, and answer a request.
func (c *crashSite) crashDiameterLink() {
	const alarm = `task "Diameter link tcp://127.0.0.1:3868" has crashed`
	crashInDiameter.arm(c.pona.Host)
	c.pona.Await("raises the alarm "+alarm, func(s node.Status) bool {
		c.answersDiameter() // The reader is blocked in Read, and calls Read again only after a message.
		return slices.ContainsFunc(s.Alarms, func(text string) bool { return strings.Contains(text, alarm) })
	})
	c.Await("the PONA answers over Diameter again", c.answersDiameter)
}

// answersDiameter sends the PONA an Rx request, and reports whether the answer is the PONA's, and not the agent's.
func (c *crashSite) answersDiameter() bool {
	const ponaHost = "pona.example.org"
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	peer := c.policyServer
	answer, err := peer.Ask(ctx, peer.Request(diameter.Rx, diam.ReAuth, peer.NewSession(), "example.org", ponaHost))
	return err == nil && answer.Text(avp.OriginHost) == ponaHost
}
