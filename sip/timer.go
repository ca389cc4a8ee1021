package sip

import (
	"strconv"
	"strings"
	"time"

	sipmsg "github.com/emiago/sipgo/sip"
)

// Session timers (RFC 4028) end a dialog whose other side has vanished.
const (
	sessionInterval, minInterval = 1800 * time.Second, 90 * time.Second
	maxInterval                  = 7 * 24 * time.Hour
)

type sessionTimer struct {
	interval, minimum time.Duration
	refreshed         time.Time
	ours              bool // this agent is the refresher
	refresh, expiry   *time.Timer
}

func (t *sessionTimer) stop() {
	for _, timer := range []*time.Timer{t.refresh, t.expiry} {
		if timer != nil {
			timer.Stop()
		}
	}
}

func seconds(d time.Duration) string { return strconv.Itoa(int(d / time.Second)) }

// interval parses a header that holds seconds, such as Session-Expires or Min-SE. It returns zero if the header is
// missing.
func interval(m message, name string) (_ time.Duration, refresher string) {
	number, parameters, _ := strings.Cut(strings.ToLower(strings.ReplaceAll(value(m, name), " ", "")), ";")
	n, _ := strconv.ParseUint(number, 10, 32)
	_, refresher, _ = strings.Cut(parameters, "refresher=")
	refresher, _, _ = strings.Cut(refresher, ";")
	return min(time.Duration(n)*time.Second, maxInterval), refresher
}

// acceptsInterval rejects a session interval that is too short with a 422, if the sender supports session timers (RFC
// 4028 §9).
func acceptsInterval(request *sipmsg.Request, tx *sipmsg.ServerTx) bool {
	if asked, _ := interval(request, "Session-Expires"); asked > 0 && asked < minInterval && hasValue(request, "Supported", timer) {
		respond(tx, statusIntervalTooSmall, "Session Interval Too Small", sipmsg.NewHeader("Min-SE", seconds(minInterval)))
		return false
	}
	return true
}

// setTimerFromRequest negotiates the session timer for an incoming request, and adds the result to the 2xx (RFC 4028
// §9).
func (s *session) setTimerFromRequest(request *sipmsg.Request, response *sipmsg.Response) {
	asked, refresher := interval(request, "Session-Expires")
	minimum, _ := interval(request, "Min-SE")
	if asked > 0 {
		knows := hasValue(request, "Supported", timer) || hasValue(request, "Require", timer)
		asked = max(asked, minInterval)
		if !knows || refresher != "uac" {
			refresher = "uas" // Given the choice, refresh from here, so as not to depend on the peer.
		}
		addHeader(response, "Session-Expires", seconds(asked)+";refresher="+refresher)
		if knows {
			addHeader(response, "Require", timer)
		}
	}
	s.setTimer(asked, minimum, refresher == "uas")
}

// setTimerFromResponse sets the session timer from the 2xx to an outgoing request (RFC 4028 §7.2).
func (s *session) setTimerFromResponse(response *sipmsg.Response, minimum time.Duration) {
	granted, refresher := interval(response, "Session-Expires")
	s.setTimer(granted, minimum, refresher != "uas")
}

func (s *session) setTimer(interval, minimum time.Duration, ours bool) {
	s.setTimerFrom(time.Now(), interval, minimum, ours)
}

// setTimerFrom schedules the next refresh from the time of the last. The expiry is counted from now, because the peer
// may have sent a refresh while no process had the call.
func (s *session) setTimerFrom(refreshed time.Time, interval, minimum time.Duration, ours bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	t := &s.timer
	t.stop()
	t.refreshed, t.ours = refreshed, ours
	t.interval, t.minimum = interval, max(t.minimum, minimum)
	if interval == 0 || s.ended {
		return
	}
	expiry := interval - min(32*time.Second, interval/3) // RFC 4028 §10
	if ours {
		t.refresh = s.refreshAfter(time.Until(refreshed.Add(interval / 2)))
		expiry = interval
	}
	t.expiry = s.expireAfter(expiry)
}

func (s *session) refreshAfter(d time.Duration) *time.Timer {
	return time.AfterFunc(d, func() { s.agent.spawn(s.refresh) })
}

func (s *session) expireAfter(d time.Duration) *time.Timer {
	return s.agent.afterFunc(d, func() { s.close(ErrExpired) })
}

func (s *session) refresh() {
	response, err := s.modify(s.agent.ctx, false, onlySDP)
	switch {
	case err != nil:
		s.refreshLater()
	case response.StatusCode == sipmsg.StatusRequestTimeout, response.StatusCode == sipmsg.StatusCallTransactionDoesNotExists:
		s.close(ErrExpired)
	case !response.IsSuccess():
		s.refreshAgain(response)
	}
}

// refreshLater retries a refresh after a connection failure or a timeout. The audio may still work, so the call
// continues until it expires.
func (s *session) refreshLater() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if t := &s.timer; !s.ended && t.interval > 0 {
		if t.refresh != nil {
			t.refresh.Stop()
		}
		t.refresh = s.refreshAfter(min(t.interval/8, 10*time.Second))
	}
}

// refreshAgain retries a refresh after a rejection. A rejection shows that the peer is alive and has the dialog, so the
// expiry is postponed.
func (s *session) refreshAgain(refusal *sipmsg.Response) {
	s.mu.Lock()
	defer s.mu.Unlock()
	t := &s.timer
	pause := t.interval / 2
	switch wanted, _ := interval(refusal, "Min-SE"); {
	case refusal.StatusCode == statusIntervalTooSmall && wanted > t.minimum:
		t.minimum, pause = wanted, 0
	case refusal.StatusCode == sipmsg.StatusRequestPending:
		pause = s.glarePause()
	default:
		pause = min(pause, 10*time.Second)
	}
	t.stop()
	if !s.ended && t.interval > 0 {
		t.refresh = s.refreshAfter(pause)
		t.expiry = s.expireAfter(pause + max(t.interval/2, sipmsg.Timer_F))
	}
}
