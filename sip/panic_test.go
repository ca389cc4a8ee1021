package sip

import (
	"context"
	"log/slog"
	"net"
	"net/netip"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	sipmsg "github.com/emiago/sipgo/sip"

	"github.com/emsvc/emsvc/internal/test/testenv"
	"github.com/emsvc/emsvc/internal/util/nowait"
)

// listenForCrashes starts an agent on loopback, and returns the details of its [Crashed] reports.
// Its Trouble function panics too, which must do no harm.
func listenForCrashes(t *testing.T, config Config) (*Agent, <-chan string) {
	crashes := make(chan string, 16)
	config.Listen = netip.MustParseAddrPort("127.0.0.1:0")
	config.Trouble = func(kind Trouble, detail string) {
		if kind == Crashed {
			nowait.Send(crashes, detail)
		}
		panic("in Trouble")
	}
	agent, err := Listen(config)
	testenv.Check(t, err)
	t.Cleanup(func() { testenv.Check(t, agent.Shutdown(t.Context())) })
	return agent, crashes
}

func expectCrash(t *testing.T, crashes <-chan string, task string) {
	t.Helper()
	if detail := receive(t, "the report of a crash", crashes); !strings.Contains(detail, task) || !strings.Contains(detail, "injected") {
		t.Errorf("the report is %q", detail)
	}
}

// panickingLog panics on its first warning, and passes on the messages of errors.
type panickingLog struct {
	slog.Handler
	panicked atomic.Bool
	errors   chan string
}

func (*panickingLog) Enabled(context.Context, slog.Level) bool { return true }

func (l *panickingLog) Handle(_ context.Context, r slog.Record) error {
	if r.Level == slog.LevelWarn && !l.panicked.Swap(true) {
		panic("injected")
	}
	if r.Level == slog.LevelError {
		nowait.Send(l.errors, r.Message)
	}
	return nil
}

// The probe logs its warning with health.mu held, which every call needs too.
func TestAProbeThatPanicsIsRestarted(t *testing.T) {
	log := &panickingLog{Handler: slog.DiscardHandler, errors: make(chan string, 16)}
	agent, crashes := listenForCrashes(t, Config{Log: slog.New(log)})
	dead := newPeer(t, "tcp")
	dead.stop()
	route, err := ParseRoute(dead.uri())
	testenv.Check(t, err)

	agent.Watch([]Route{route}, 0) // Without an interval, only a restart probes again.
	expectCrash(t, crashes, "SIP probe "+dead.uri())
	testenv.Eventually(t, "the restarted probe finds the route dead", func() bool { return agent.Routes()[0].Problem != "" })
	if message := receive(t, "the log line", log.errors); message != "a task has crashed" {
		t.Errorf("the log says %q", message)
	}
}

func TestAPanicInASubscriptionEndsOnlyThatOne(t *testing.T) {
	var lookups atomic.Int32
	agent, crashes := listenForCrashes(t, Config{Locate: func(string) (now Presence, found bool) {
		if lookups.Add(1) == 2 { // The first is for the SUBSCRIBE, and the second for its NOTIFY.
			panic("injected")
		}
		now.Place.Room, now.Expires = "101", time.Now().Add(time.Hour)
		return now, true
	}})
	w := &watcher{peer: newPeer(t, "tcp"), agent: agent}
	crashed := w.subscribe("here", nil, 1, 200, presenceEvent)
	expectCrash(t, crashes, "SIP location subscription")
	w.subscribe("here", crashed, 2, 481, presenceEvent)
	w.subscribe("here", nil, 1, 200, presenceEvent)
	w.notified(200, "ROOM>101<")
}

func TestTheListenerSurvivesAPanicInAdmission(t *testing.T) {
	var panicked atomic.Bool
	agent, crashes := listenForCrashes(t, Config{Phones: func(netip.Addr) bool {
		if !panicked.Swap(true) {
			panic("injected")
		}
		return true
	}})
	first, err := net.Dial("tcp", agent.Address().String())
	testenv.Check(t, err)
	defer first.Close()
	expectCrash(t, crashes, "SIP TCP listener")

	p := newPeer(t, "tcp")
	p.sendAnew(agent, p.requestAs("OPTIONS sip:localhost", newTag(), "<sip:localhost>", "options", 1))
	p.expect(200, "1 OPTIONS")
}

type panicsOnTransfer struct{ unobserved }

func (panicsOnTransfer) Progress(step Progress) {
	if step == Transferring {
		panic("injected")
	}
}

func TestACallOutlivesAPanicInItsTransfer(t *testing.T) {
	agent, crashes := listenForCrashes(t, Config{})
	c, p, answered := newCaller(t), newPeer(t, "tcp"), make(chan *Call, 1)
	routes := c.routes(p)
	go func() {
		if call, err := agent.Call(t.Context(), routes, c.emergency, c, panicsOnTransfer{}); err == nil {
			answered <- call
		}
	}()
	invite := p.next(sipmsg.INVITE)
	p.send(p.response(invite, 200, peerSDP))
	call := receive(t, "the answer", answered)

	p.send(p.request(invite, "REFER", 1, "Refer-To: <"+p.uri()+">"))
	expectCrash(t, crashes, "SIP dialog")
	testenv.Check(t, call.Err())
	p.send(p.request(invite, "BYE", 2))
	p.expect(200, "2 BYE")
	receive(t, "the end", call.Done())
}
