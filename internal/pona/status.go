package pona

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"net/netip"
	"runtime"
	"slices"
	"strings"
	"time"

	"github.com/emsvc/emsvc/internal/alerting/origin"
	"github.com/emsvc/emsvc/internal/daemon/task"
	"github.com/emsvc/emsvc/internal/node"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
	"github.com/emsvc/emsvc/internal/pona/cluster"
	"github.com/emsvc/emsvc/internal/pona/relays"
	"github.com/emsvc/emsvc/sip"
)

// Status is what `pona status` shows.
type Status struct {
	node.Status
	SIP          netip.AddrPort      `json:"sip"`
	HTTP         netip.AddrPort      `json:"http,omitzero"`
	Calls        int64               `json:"calls"`
	Routes       []sip.RouteStatus   `json:"routes"`
	ActiveAlerts int                 `json:"active_alerts"`
	Feeds        []origin.FeedStatus `json:"feeds,omitempty"`
	Console      netip.AddrPort      `json:"console,omitzero"`
	// Draining is what the operator has asked for, and TurnedAway says that the relays have been told.
	Draining   bool            `json:"draining"`
	TurnedAway bool            `json:"turned_away"`
	Cluster    *cluster.Status `json:"cluster,omitempty"`
	// Goroutines shows a leak.
	Goroutines int `json:"goroutines"`
	// SiteKey is what a terminal pins, to call only this site.
	SiteKey sitekey.Key `json:"site_key"`
	// Relays counts the relays whose health this PONA checks.
	Relays         int                  `json:"relays"`
	Unreachable    []relays.Unreachable `json:"unreachable,omitempty"`
	NoticesWaiting uint64               `json:"notifications_waiting"`

	testOnlyRoutes []string
}

// Status returns the PONA's status.
func (p *PONA) Status() Status {
	config, relayReport := p.config.Load(), p.relays.Report()
	feeds, feedAlarms := p.alerts.Feeds()
	notices, noticeAlarms := p.notices.Status()
	s := Status{
		Status:         p.node.Status(),
		SIP:            p.agent.Address(),
		HTTP:           p.httpListener.Listening(),
		Calls:          p.calls.InProgress(),
		Routes:         p.agent.Routes(),
		ActiveAlerts:   p.alerts.Active(),
		Feeds:          feeds,
		Console:        p.consoleListener.Listening(),
		Draining:       p.cluster.Draining(),
		TurnedAway:     p.cluster.TurnsRelaysAway(),
		Cluster:        p.cluster.Status(),
		Goroutines:     runtime.NumGoroutine(),
		SiteKey:        p.keys.SiteKey(),
		Relays:         relayReport.Checked,
		Unreachable:    relayReport.Unreachable,
		NoticesWaiting: notices.Waiting,
		testOnlyRoutes: config.settings.Locator.TestOnlyURIs(),
	}
	p.health.CopyCounters(s.Counters)
	s.Counters["notifications_sent"] = notices.Sent
	s.Counters["notification_failures"] = notices.Failures
	s.Counters["notifications_dropped"] = notices.Abandoned

	raise := func(alarms ...string) { s.Alarms = append(s.Alarms, alarms...) }
	raise(p.cluster.Alarms()...)
	for _, route := range s.Routes {
		if route.Trouble() != "" {
			raise(routeAlarm(route))
		}
	}
	raise(feedAlarms...)
	raise(p.relays.Conflicts()...)
	raise(p.locator.Snapshot().Router.Alarms()...)
	raise(relayReport.Alarms()...)
	raise(noticeAlarms...)
	raise(p.access.Alarms()...)
	raise(config.Alarms()...)
	raise(config.Secrets.Alarms()...)
	for _, alarm := range p.tasks.Alarms() {
		raise(alarm.Text)
	}
	for _, alarm := range p.health.Alarms() {
		raise(alarm.Text)
	}
	return s
}

func routeAlarm(route sip.RouteStatus) string {
	return "route " + route.URI + " " + route.Trouble() + "; check the route with `pona doctor`"
}

// alarmLogTask returns the task that logs the alarms of the notifier and of the relay monitor, which log none themselves.
func (p *PONA) alarmLogTask() task.Task {
	var logged []string
	return task.Task{Name: "alarm log", Run: task.Every(time.Second, func(context.Context) {
		_, alarms := p.notices.Status()
		alarms = append(alarms, p.relays.Report().Alarms()...)
		for _, alarm := range alarms {
			if !slices.Contains(logged, alarm) {
				p.log.Warn(alarm)
			}
		}
		logged = alarms
	})}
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
			state := "not heard"
			if m.Alive {
				state = "alive"
			}
			lines = append(lines, fmt.Sprintf("PONA %s: %s", m.Node, state))
		}
	}
	if _, err := fmt.Fprintln(out, strings.Join(lines, "\n")); err != nil {
		return err
	}
	return s.Status.Print(out)
}
