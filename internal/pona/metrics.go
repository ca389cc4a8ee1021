package pona

import (
	"errors"
	"slices"

	"github.com/emsvc/emsvc/internal/daemon/metrics"
	"github.com/emsvc/emsvc/internal/node"
	"github.com/emsvc/emsvc/sip"
)

// Health returns why calls would not get through this PONA, or nil. The text names no port or route, since anybody may ask.
func (s Status) Health() error {
	switch {
	case !slices.ContainsFunc(s.Ports, func(p node.PortStatus) bool { return p.Up }):
		return errors.New("no port is up")
	case !slices.ContainsFunc(s.Routes, func(r sip.RouteStatus) bool { return r.Trouble() == "" && !slices.Contains(s.testOnlyRoutes, r.URI) }):
		return errors.New("no route to a PSAP works")
	}
	return nil
}

func (p *PONA) metrics() *metrics.Page {
	s := p.Status()
	page := s.Metrics("pona", s.Health() == nil)
	page.Gauge("calls_in_progress", "Calls, callbacks and tests in progress.", float64(s.Calls))
	page.Histogram("call_answer_seconds", "Time from the start of a real call to the PSAP's answer.", &p.records.AnswerTimes)
	page.Counter("audio_packets", "Audio packets that reached the PONA, in calls that have ended.", p.records.Received.Load())
	page.Counter("audio_packets_lost", "Audio packets that were lost on the path to the PONA, in calls that have ended.", p.records.Lost.Load())
	page.Flag("draining", "Whether new calls are sent to other PONAs.", s.Draining)
	for i, route := range s.Routes {
		if !slices.ContainsFunc(s.Routes[:i], func(r sip.RouteStatus) bool { return r.URI == route.URI }) { // Two accounts may share a URI.
			page.Flag("route_up", "Whether a route answered its last probe.", route.Trouble() == "", metrics.Label{Name: "route", Value: route.URI})
		}
	}
	page.Gauge("relays", "Enrolled relays whose health checks this PONA monitors.", float64(s.Relays))
	page.Gauge("relays_unreachable", "Enrolled relays that fail their health check.", float64(len(s.Unreachable)))
	page.Gauge("notifications_waiting", "Notifications that have yet to be delivered.", float64(s.NoticesWaiting))
	if s.Cluster != nil {
		page.Flag("cluster_whole", "Whether NATS and every other PONA are reachable.", !p.cluster.Partitioned())
	}
	page.Gauge("goroutines", "Goroutines in the process.", float64(s.Goroutines))
	return page
}
