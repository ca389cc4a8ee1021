package node

import (
	"errors"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/emsvc/emsvc/internal/daemon/metrics"
)

// Health returns why a relay's calls would not get through, or nil.
func (n *Node) Health() error { return n.Status().relayHealth() }

func (s Status) relayHealth() error {
	switch {
	case !s.Ready:
		return errors.New("no uplink")
	case s.Test == nil || !s.Test.Passing:
		return errors.New("the PONA does not answer the health check")
	}
	return nil
}

// Metrics returns a relay's metrics.
func (n *Node) Metrics() *metrics.Page {
	s := n.Status()
	page := s.Metrics("relay", s.relayHealth() == nil)
	page.Flag("uplink_live", "Whether a PONA is announced on the uplink.", s.Uplink != nil && s.Uplink.Live)
	page.Flag("verified", "Whether the PONA verifies this relay's hops.", s.Verified)
	page.Flag("test_passing", "Whether the PONA answers the health check.", s.Test != nil && s.Test.Passing)
	if s.Test != nil && !s.Test.Answered.IsZero() {
		page.Gauge("test_answer_age_seconds", "Time since the PONA last answered the health check.", time.Since(s.Test.Answered).Seconds())
	}
	return page
}

// Metrics starts a page with the metrics that relays and PONAs have in common.
func (s Status) Metrics(role string, healthy bool) *metrics.Page {
	page := new(metrics.Page)
	page.Gauge("node_info", "Which node this is.", 1, metrics.Label{Name: "node", Value: s.Node.String()}, metrics.Label{Name: "role", Value: role})
	page.Flag("healthy", "Whether calls would get through, as /healthz says.", healthy)
	page.Gauge("alarms", "Active alarms, as the status command lists them.", float64(len(s.Alarms)))
	page.Gauge("neighbours", "Other nodes heard on the ports.", float64(len(s.Neighbours)))
	for _, port := range s.Ports {
		page.Flag("port_up", "Whether a port has a carrier, and the datapath is attached to it.", port.Up, metrics.Label{Name: "port", Value: port.Name})
	}
	for _, name := range slices.Sorted(maps.Keys(s.Counters)) { // Sorting keeps each metric family together.
		if reason, is := strings.CutPrefix(name, "drop_"); is {
			page.Counter("frames_dropped", "Frames that the datapath dropped.", s.Counters[name], metrics.Label{Name: "reason", Value: reason})
		} else if reason, is := strings.CutPrefix(name, "refused_"); is {
			page.Counter("refused", "Frames and requests that the daemon refused.", s.Counters[name], metrics.Label{Name: "reason", Value: reason})
		} else {
			page.Counter(name, "The status command's counter "+name+".", s.Counters[name])
		}
	}
	return page
}
