package e2e

import (
	"context"
	"encoding/csv"
	"encoding/json"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/internal/node"
	"github.com/emsvc/emsvc/internal/pona/calllog"
	"github.com/emsvc/emsvc/internal/test/testenv"
)

const alertRules = "../../../packaging/prometheus/rules.yml"

var metricName = regexp.MustCompile(`emsvc_[a-z_]+`)

// askConsole fetches a path from a daemon's own loopback.
func askConsole(d *lab.Daemon, path string, status int) string {
	client := http.Client{Timeout: testenv.Timeout, Transport: &http.Transport{
		DisableKeepAlives: true,
		DialContext: func(_ context.Context, network, address string) (conn net.Conn, err error) {
			err = d.Host.Do(func() error { conn, err = net.Dial(network, address); return err })
			return conn, err
		},
	}}
	response, err := client.Get("http://127.0.0.1:8081" + path)
	lab.Must(err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	lab.Must(err)
	lab.Expect(response.StatusCode == status, "%s got %s: %s", path, response.Status, body)
	return string(body)
}

// scrapeMetrics returns a daemon's metrics, once Prometheus's own linter has passed them.
func scrapeMetrics(t *testing.T, d *lab.Daemon) string {
	t.Helper()
	page := askConsole(d, "/metrics", http.StatusOK)
	lint := exec.Command(testenv.Program(t, "promtool"), "check", "metrics")
	lint.Stdin = strings.NewReader(page)
	output, err := lint.CombinedOutput()
	lab.Expect(err == nil, "promtool: %v: %s", err, output)
	return page
}

func recordedCalls(pona *lab.Daemon, args ...string) []calllog.Record {
	var all struct{ Calls []calllog.Record }
	lab.Must(json.Unmarshal([]byte(pona.Command(append([]string{"calls", "export", "--json"}, args...)...).Succeed()), &all))
	return all.Calls
}

func TestACallIsRecordedAcrossARestartAndNotLogged(t *testing.T) {
	t.Parallel()
	play(t, func(s *lab.Site) {
		host, above := s.Host("pona"), s.Host("relay")
		centre := s.Outside(host).PSAP(lab.PSAPAddress)
		pona := host.PONA(`ports = ["eth*"]` + lab.Address + strings.Replace(lab.Routing, "default = [", `default = ["sip:closed@192.0.2.2:5099;transport=tcp", `, 1))
		s.Cable(above, "up0", host, "eth0")
		caller := s.Host("terminal")
		wire, _ := s.Cable(caller, "eth0", above, "down")
		relay := above.Relay(pona, strings.Replace(room("301", ""), `"301"`, `"=2+301"`, 1))
		relay.AwaitReady()
		lab.Expect(pona.Command("calls").Wait() == 1, "an empty list is no failure")

		phone, call := connect(s, caller, centre)
		live := recordedCalls(pona, "--live")
		lab.Expect(len(live) == 1 && live[0].State() == "answered" && verifiedHops(live[0]) == 2, "the live calls are %+v", live)
		expectText("the metrics", scrapeMetrics(t, pona), "emsvc_calls_in_progress 1\n", "emsvc_call_answer_seconds_count 1\n", "emsvc_route_failures_total 1\n")
		first := pona.Process
		restart(pona, syscall.SIGTERM)
		s.AwaitAudio(call, 10)
		hangUp(phone, call)
		s.ExpectCallback(phone, centre, call.Contact())
		phone.Stop()
		s.Await("both calls have ended", func() bool { return len(recordedCalls(pona, "--live")) == 0 })
		pona.Stop() // From here on, the commands read the file.

		all := recordedCalls(pona)
		lab.Expect(len(all) == 2, "the records are %+v", all)
		back, r := all[0], all[1]
		lab.Expect(back.Kind == calllog.Callback && back.Follows == r.ID && slices.Equal(r.Callbacks, []string{back.ID}), "the callback is not linked: %+v", all)
		lab.Expect(r.ID == live[0].ID && r.Started.Equal(live[0].Started) && r.PickUps == 1 && r.Outcome == "hung-up", "the record is %+v", r)
		lab.Expect(len(r.Routes) == 2 && r.Routes[0].Problem != "" && strings.HasPrefix(r.Route(), "sip:psap@"), "the routes are %+v", r.Routes)
		lab.Expect(r.FromCaller.Received >= 20 && r.FromPSAP.Received > 0 && len(r.Why) > 0 && r.Terminal == wire.Address, "the record is %+v", r)
		expectText("the list", pona.Command("calls").Succeed(), r.ID, "callback", "room =2+301")
		expectText("the record", pona.Command("calls", "show", r.ID).Succeed(), "connection refused", "took it", above.Node.String()+" down")
		rows, err := csv.NewReader(strings.NewReader(pona.Command("calls", "export", "--kind", "call").Succeed())).ReadAll()
		lab.Expect(err == nil && len(rows) == 2 && rows[1][slices.Index(rows[0], "room")] == "'=2+301", "the CSV is %q: %v", rows, err)

		logs := first.Log() + pona.Log() + relay.Log()
		expectText("the log", logs, "call="+r.ID)
		token, _, _ := strings.Cut(strings.TrimPrefix(call.Contact(), "sip:"), "@")
		for _, personal := range []string{wire.Address.String(), "Pine", "2+301", "40.02", token} {
			lab.Expect(!strings.Contains(logs, personal), "the logs hold %q:\n%s", personal, logs)
		}
	})
}

func verifiedHops(r calllog.Record) int {
	return len(slices.DeleteFunc(r.Chain, func(hop calllog.Hop) bool { return !hop.Verified }))
}

// A frozen PONA or relay leaves every carrier up, so only the relay health check can notice it.
func TestABrokenPathIsAnAlarmAtBothEnds(t *testing.T) {
	t.Parallel()
	play(t, func(s *lab.Site) {
		const often = "test_interval = \"1s\"\n"
		host, above := s.Host("pona"), s.Host("relay")
		s.Outside(host).PSAP(lab.PSAPAddress)
		pona := host.PONA(often + `ports = ["eth*"]` + lab.Address + lab.Routing)
		s.Cable(above, "up0", host, "eth0")
		plugTerminal(s, above)
		relay := above.Relay(pona, room("301", often)+"[console]\nlisten = \"127.0.0.1:8081\"\n")
		awaitHealthy := func() {
			for _, d := range []*lab.Daemon{relay, pona} {
				d.Await("passes its test", func(s node.Status) bool {
					return s.Ready && !strings.Contains(strings.Join(s.Alarms, " "), " fails") && (d == pona || s.Test.Passing)
				})
				expectText("/healthz", askConsole(d, "/healthz", http.StatusOK), "ok")
			}
		}
		awaitHealthy()
		pages := scrapeMetrics(t, relay)
		expectText("the relay's metrics", pages, "emsvc_test_passing 1\n", `emsvc_port_up{port="down"} 1`, `emsvc_frames_dropped_total{reason="tag"} 0`)

		pona.Signal(syscall.SIGSTOP)
		relay.AwaitAlarm("the health check fails")
		askConsole(relay, "/healthz", http.StatusServiceUnavailable)
		pona.Signal(syscall.SIGCONT)
		awaitHealthy()

		relay.Signal(syscall.SIGSTOP)
		pona.AwaitAlarm("relay " + above.Node.String() + " fails its health check")
		pages += scrapeMetrics(t, pona)
		expectText("the PONA's metrics", pages, "emsvc_relays_unreachable 1\n")
		pona.Command("audit", "--accept").Wait()
		expectText("the metrics after accepting moves", scrapeMetrics(t, pona), "emsvc_relays_unreachable 1\n")
		retire := func() string {
			command := pona.Command("audit", "--retire", above.Node.String())
			command.Wait()
			return command.Log()
		}
		retire()
		expectText("the metrics after retiring", scrapeMetrics(t, pona), "emsvc_relays_unreachable 0\n")
		relay.Signal(syscall.SIGCONT)
		awaitHealthy()
		s.Await("a relay that answers is watched again", func() bool { return strings.Contains(retire(), "before you retire it") })

		rules, err := os.ReadFile(alertRules)
		lab.Must(err)
		names := metricName.FindAllString(string(rules), -1)
		lab.Expect(len(names) > 0, "the alert rules name no metric")
		for _, name := range names {
			lab.Expect(strings.Contains(pages, "\n"+name) || name == "emsvc_cluster_whole", "an alert rule uses %s, which no daemon has", name)
		}
	})
}

func TestPrometheusPassesTheAlertRules(t *testing.T) {
	t.Parallel()
	if output, err := exec.Command(testenv.Program(t, "promtool"), "test", "rules", "../../../packaging/prometheus/rules_test.yml").CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, output)
	}
}
