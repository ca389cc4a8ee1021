package gateway

import (
	"fmt"
	"io"
	"log/slog"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"
)

// alarmLifetime is how long an alarm stays after its last cause.
const alarmLifetime = time.Hour

// Counter names one of the counters in [Status].
type Counter string

const (
	placed           Counter = "calls_placed"
	answered         Counter = "calls_answered"
	messageSent      Counter = "messages_sent"
	portless         Counter = "calls_without_port"
	noPONA           Counter = "calls_without_pona"
	noMedia          Counter = "calls_without_media"
	notEmergency     Counter = "refused_destination"
	refusedSource    Counter = "refused_source"
	tooManyCalls     Counter = "refused_too_many"
	unlistedPBX      Counter = "unlisted_pbx"
	callbackAnswered Counter = "callbacks_answered"
	callbackFailed   Counter = "callbacks_failed"
	textFailed       Counter = "texts_failed"
	flooded          Counter = "excess_sip"
	diskFailed       Counter = "disk_failures"
	crashed          Counter = "calls_crashed"
)

// These are the counters that a front passes to [Gateway.Count].
const (
	Malformed   Counter = "refused_sip"
	BadLocation Counter = "bad_locations"
)

var counters = []Counter{
	placed, answered, messageSent, portless, noPONA, noMedia, notEmergency, refusedSource, tooManyCalls, unlistedPBX,
	callbackAnswered, callbackFailed, textFailed, Malformed, flooded, BadLocation, diskFailed, crashed,
}

// health holds the counters, and the latest alarm of each.
type health struct {
	log *slog.Logger

	mu     sync.Mutex
	counts map[Counter]uint64
	alarms map[Counter]alarm
}

type alarm struct {
	text           string
	raised, logged time.Time
}

func (h *health) count(c Counter) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.counts == nil {
		h.counts, h.alarms = map[Counter]uint64{}, map[Counter]alarm{}
	}
	h.counts[c]++
}

// raise counts an event and raises its alarm. It logs each kind of alarm at most once a minute.
func (h *health) raise(c Counter, text string) {
	h.count(c)
	h.mu.Lock()
	defer h.mu.Unlock()
	a := alarm{text, time.Now(), h.alarms[c].logged}
	if a.raised.Sub(a.logged) > time.Minute {
		a.logged = a.raised
		h.log.Warn(text)
	}
	h.alarms[c] = a
}

// Status is what `sos gateway status` shows.
type Status struct {
	// Ready says that a node offers an uplink that reaches a PONA. Vouched says that the node is on this machine, and so
	// verifies each phone's port.
	Ready    bool              `json:"ready"`
	Vouched  bool              `json:"vouched"`
	Listen   netip.AddrPort    `json:"listen"`
	Calls    int               `json:"calls"`
	Waiting  int               `json:"awaiting_callback"`
	Alarms   []string          `json:"alarms"`
	Counters map[string]uint64 `json:"counters"`
}

// Status returns the gateway's status, without Listen, which only the SIP front knows.
func (g *Gateway) Status() Status {
	uplink := g.network.Uplink()
	s := Status{Ready: uplink.Offered && uplink.ReachesPONA, Vouched: uplink.Local, Alarms: []string{}, Counters: map[string]uint64{}}
	if !uplink.Offered {
		s.Alarms = append(s.Alarms, "no uplink: no relay or PONA answers, here or on a link; start one on this machine, or check the cable")
	} else if !uplink.ReachesPONA {
		s.Alarms = append(s.Alarms, "no uplink: a relay answers, but reaches no PONA; run `relay doctor` on that relay")
	}
	for _, l := range g.openLines() {
		if l.busy() {
			s.Calls++
		} else {
			s.Waiting++
		}
	}
	g.health.addTo(&s)
	for _, failure := range g.tasks.Alarms() {
		s.Alarms = append(s.Alarms, failure.Text)
	}
	return s
}

func (h *health) addTo(s *Status) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, c := range counters {
		s.Counters[string(c)] = h.counts[c]
		if a := h.alarms[c]; time.Since(a.raised) < alarmLifetime {
			s.Alarms = append(s.Alarms, a.text)
		}
	}
}

// Print writes the status for people.
func (s Status) Print(w io.Writer) error {
	var text strings.Builder
	fmt.Fprintf(&text, "listening on %s; %d in a call, %d awaiting a callback\n", s.Listen, s.Calls, s.Waiting)
	if s.Vouched {
		text.WriteString("uplink: the node on this machine, which verifies each phone's port\n")
	} else if s.Ready {
		text.WriteString("uplink: a node on a link, so phones are located by their MAC or subnet\n")
	}
	for _, alarm := range s.Alarms {
		fmt.Fprintln(&text, "ALARM:", alarm)
	}
	for _, name := range slices.Sorted(maps.Keys(s.Counters)) {
		if count := s.Counters[name]; count > 0 {
			fmt.Fprintf(&text, "%-22s %d\n", name, count)
		}
	}
	_, err := io.WriteString(w, text.String())
	return err
}
