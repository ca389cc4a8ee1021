package pona

import (
	"cmp"
	"fmt"
	"io"
	"net/netip"
	"runtime"
	"strings"
	"time"

	"github.com/emsvc/emsvc/internal/node"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
	"github.com/emsvc/emsvc/internal/pona/cluster"
	"github.com/emsvc/emsvc/sip"
)

// Status is what a PONA says of itself.
type Status struct {
	node.Status
	SIP          netip.AddrPort    `json:"sip"`
	HTTP         netip.AddrPort    `json:"http,omitzero"`
	Calls        int64             `json:"calls"`
	Routes       []sip.RouteStatus `json:"routes"`
	ActiveAlerts int               `json:"active_alerts"`
	Feeds        []FeedStatus      `json:"feeds,omitempty"`
	Console      netip.AddrPort    `json:"console,omitzero"`
	// Draining is what the operator has asked for, and TurnedAway says that the relays have been told.
	Draining   bool            `json:"draining"`
	TurnedAway bool            `json:"turned_away"`
	Cluster    *cluster.Status `json:"cluster,omitempty"`
	// Goroutines shows a leak.
	Goroutines int `json:"goroutines"`
	// SiteKey is what a terminal pins, to call only this site.
	SiteKey sitekey.Key `json:"site_key"`
	// Relays counts those that it tests.
	Relays         int                `json:"relays"`
	Unreachable    []UnreachableRelay `json:"unreachable,omitempty"`
	NoticesWaiting uint64             `json:"notifications_waiting"`

	testRoutes []string
}

// Status returns the PONA's status.
func (p *PONA) Status() Status {
	h := &p.health
	keys := p.keys.Load()
	s := Status{Status: p.node.Status(), SIP: p.agent.Address(), Calls: h.calls.Load(), SiteKey: sitekey.Key(keys.current().PublicKey().Bytes())}
	s.Routes, s.Goroutines = p.agent.Routes(), runtime.NumGoroutine()
	s.Draining, s.TurnedAway, s.Cluster, s.Alarms = p.draining.Load(), p.turnedAway.Load(), p.cluster.Status(), append(s.Alarms, p.cluster.Alarms()...)
	for _, route := range s.Routes {
		if trouble := route.Trouble(); trouble != "" {
			s.Alarms = append(s.Alarms, "route "+route.URI+" "+trouble)
		}
	}
	feeds, feedAlarms := p.alerts.feeds.status()
	s.ActiveAlerts, s.Feeds, s.Alarms = p.alerts.countActive(time.Now()), feeds, append(s.Alarms, feedAlarms...)
	if conflicts := p.survey.conflicts.Load(); conflicts != nil {
		s.Alarms = append(s.Alarms, *conflicts...)
	}
	s.HTTP, s.Alarms = p.http.Listening(), append(s.Alarms, p.atlas.Load().router.Alarms()...)
	s.Console, s.testRoutes = p.console.Listening(), p.config.Load().onlyForTests()
	p.roll.describe(&s)
	p.describeNotices(&s)
	s.Alarms = append(s.Alarms, p.entryAlarms()...)
	for _, alarm := range p.tasks.Alarms() {
		s.Alarms = append(s.Alarms, alarm.Text)
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	s.Alarms = append(append(s.Alarms, h.standing...), p.config.Load().alarms()...)
	s.Alarms = append(s.Alarms, p.config.Load().Secrets.Alarms()...)
	for c, name := range counterNames {
		if s.Counters[name] = h.counts[c].Load(); time.Since(h.alarms[c].seen) < alarmFor {
			s.Alarms = append(s.Alarms, h.alarms[c].text)
		}
	}
	return s
}

// Print writes the status for people.
func (s Status) Print(out io.Writer) error {
	lines := []string{fmt.Sprintf("SIP on %s, calls in progress: %d", s.SIP, s.Calls), fmt.Sprintf("site key (public): %x", s.SiteKey)}
	if s.ActiveAlerts > 0 || len(s.Feeds) > 0 {
		lines = append(lines, fmt.Sprintf("active alerts: %d, feeds: %d", s.ActiveAlerts, len(s.Feeds)))
	}
	if s.Console.IsValid() {
		lines = append(lines, "console on "+s.Console.String())
	}
	if s.Draining {
		lines = append(lines, "draining")
	}
	for _, route := range s.Routes {
		lines = append(lines, strings.TrimSpace("route "+route.URI+": "+cmp.Or(route.Via, "not reached so far")+" "+route.Registration))
	}
	if c := s.Cluster; c != nil {
		lines = append(lines, fmt.Sprintf("cluster: %s, JetStream %s", cmp.Or(c.Server, "not connected"), c.JetStream))
		for _, m := range c.Members {
			lines = append(lines, fmt.Sprintf("PONA %s: %s", m.Node, map[bool]string{true: "alive", false: "not heard"}[m.Alive]))
		}
	}
	if _, err := fmt.Fprintln(out, strings.Join(lines, "\n")); err != nil {
		return err
	}
	return s.Status.Print(out)
}
