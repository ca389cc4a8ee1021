package sip

import (
	"fmt"
	"net/netip"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	sipmsg "github.com/emiago/sipgo/sip"

	"github.com/emsvc/emsvc/internal/test/testenv"
	"github.com/emsvc/emsvc/internal/voip/sipnet"
)

// watcher subscribes to the token "here", which has a room until that is emptied.
type watcher struct {
	*peer
	agent *Agent
	room  atomic.Value
}

func newWatcher(t *testing.T) *watcher {
	w := &watcher{peer: newPeer(t, "tcp")}
	w.room.Store("101")
	var err error
	w.agent, err = Listen(Config{Listen: netip.MustParseAddrPort("127.0.0.1:0"), Locate: func(token string) (now Presence, found bool) {
		now.Place.Room, now.Expires = w.room.Load().(string), time.Now().Add(3*time.Hour)
		return now, token == "here" && now.Place.Room != ""
	}})
	testenv.Check(t, err)
	t.Cleanup(func() {
		w.stop()
		testenv.Check(t, w.agent.Shutdown(t.Context()))
	})
	return w
}

// subscribe starts a dialog, or continues the dialog of an earlier response.
func (w *watcher) subscribe(token string, earlier *sipmsg.Response, cseq, status int, lines ...string) *sipmsg.Response {
	w.t.Helper()
	to, callID := "<sip:"+token+"@localhost>", newTag()
	if earlier != nil {
		to, callID = earlier.To().Value(), earlier.CallID().Value()
	}
	w.sendAnew(w.agent, w.requestAs("SUBSCRIBE sip:"+token+"@localhost", newTag(), to, callID, cseq, lines...))
	return w.expect(status, fmt.Sprint(cseq, " SUBSCRIBE"))
}

func (w *watcher) move(room string) {
	w.room.Store(room)
	w.agent.Moved("here")
}

// notified expects a NOTIFY with some texts, and answers it.
func (w *watcher) notified(status int, wanted ...string) {
	w.t.Helper()
	notify := w.next(sipmsg.NOTIFY)
	for _, want := range wanted {
		if !strings.Contains(notify.String(), want) {
			w.t.Fatalf("no %q in %s", want, notify)
		}
	}
	w.send(w.response(notify, status))
}

const presenceEvent = "Event: presence"

func TestSubscriptionsThatAreRefused(t *testing.T) {
	w := newWatcher(t)
	w.subscribe("there", nil, 1, 404, presenceEvent)
	w.subscribe("here", nil, 1, 489, "Event: dialog")
	w.subscribe("here", nil, 1, 406, presenceEvent, "Accept: application/xpidf+xml")
	for range maxWatchers { // Even a fetch counts towards the limit until its NOTIFY is answered
		w.subscribe("here", nil, 1, 200, presenceEvent, "Expires: 0")
		w.next(sipmsg.NOTIFY)
	}
	w.subscribe("here", nil, 1, 486, presenceEvent)
}

func TestASubscriptionEnds(t *testing.T) {
	for reason, end := range map[string]func(*watcher, *sipmsg.Response){
		"noresource":              func(w *watcher, _ *sipmsg.Response) { w.move("") },
		"probation;retry-after=5": func(w *watcher, _ *sipmsg.Response) { w.agent.terminateSubscriptions() },
		"timeout": func(w *watcher, dialog *sipmsg.Response) {
			w.subscribe("here", dialog, 4, 500, presenceEvent)
			w.subscribe("here", dialog, 6, 200, presenceEvent, "Expires: 1")
			w.notified(200, "active;")
		},
	} {
		t.Run(reason, func(t *testing.T) {
			w := newWatcher(t)
			dialog := w.subscribe("here", nil, 5, 200, "o: presence ;max-rate=1; id=7", "Expires: 86400", "Accept: text/plain, application/PIDF+xml;q=0.5")
			if granted := value(dialog, "Expires"); granted != "3600" {
				t.Errorf("%s s were granted", granted)
			}
			w.notified(200, "Event: presence;id=7\r\n", "active;expires=35", "ROOM>101<")
			end(w, dialog)
			w.notified(200, "terminated;reason="+reason)
			w.subscribe("here", dialog, 7, 481, presenceEvent)
		})
	}
}

func TestMovesAreNotifiedAtMostEveryFiveSeconds(t *testing.T) {
	t.Parallel()
	w := newWatcher(t)
	w.subscribe("here", nil, 1, 200, presenceEvent)
	w.notified(503, "ROOM>101<")
	start := time.Now()
	w.notified(200, "ROOM>101<")
	w.move("102")
	w.move("103")
	w.notified(200, "ROOM>103<")
	if time.Since(start) < notifyInterval-time.Second {
		t.Errorf("told after %v", time.Since(start))
	}
}

func TestNotifyGoesOnlyToTheSubscribersHost(t *testing.T) {
	s := subscription{session: &session{agent: newWatcher(t).agent}}
	for _, c := range []struct{ transport, contact, route, want string }{
		{sipnet.UDP, "sip:127.0.0.2:5070", "", "udp:127.0.0.2:5070"},
		{sipnet.UDP, "sip:127.0.0.3:5070", "", "udp:127.0.0.2:40000"},
		{sipnet.UDP, "sip:127.0.0.2:5070", "sip:third.test;lr", "udp:127.0.0.2:40000"},
		{sipnet.TCP, "sip:127.0.0.3", "", "tcp:127.0.0.2:5060"},
		{sipnet.TLS, "sip:third.test;transport=udp", "", "tls:127.0.0.2:5061"},
	} {
		d := Dialog{Transport: c.transport, Peer: netip.MustParseAddrPort("127.0.0.2:40000"), Target: c.contact, RouteSet: strings.Fields(c.route)}
		if got := s.subscriber(d).String(); got != c.want {
			t.Errorf("%+v: %s", c, got)
		}
	}
}
