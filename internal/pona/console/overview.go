package console

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/alerting/store"
	"github.com/emsvc/emsvc/internal/pona/calllog"
)

const (
	maxStreams   = 64
	maxLiveCalls = 50 // in an overview
	// A stream has an overview at every heartbeat, and sooner if a call changes, but not within gather of the last.
	heartbeat, gather = time.Second, 100 * time.Millisecond
	// stuck is how long a client may leave one unread.
	stuck = 10 * time.Second
)

// An overview is whole in itself, so a client that misses one has missed nothing.
type overview struct {
	Time  time.Time `json:"time"`
	Node  chain.MAC `json:"node"`
	Place Place     `json:"place"`
	verdict
	Routes []Route `json:"routes"`
	Calls  []call  `json:"calls"`
	Counts struct {
		Calls       int `json:"calls"`
		Relays      int `json:"relays"`
		Answering   int `json:"answering"`
		Unreachable int `json:"unreachable"`
		Findings    int `json:"findings"`
		Alerts      int `json:"alerts"`
	} `json:"counts"`
	// Editions change when what they are named for does. One is empty until that is known.
	Editions struct {
		Nodes      string `json:"nodes"`
		Boundaries string `json:"boundaries"`
		Findings   string `json:"findings"`
		Alerts     string `json:"alerts"`
		Calls      string `json:"calls"`
	} `json:"editions"`
}

func (c *Console) overview(ctx context.Context) overview {
	nodes, findings, boundaries, alerts := c.nodes.get(ctx, moment), c.findings.get(ctx, moment), c.boundaries.get(ctx, moment), c.alerts.get(ctx, moment)
	callsChanged, _ := c.site.Calls().LastChange()
	condition, live := c.site.Condition(), testsLast(c.site.Calls().Live())
	o := overview{
		Time: time.Now(), Node: condition.Node, Place: condition.Place, verdict: judge(condition, nodes.value, findings.value),
		Routes: append([]Route{}, condition.Routes...), Calls: callsOf(live[:min(len(live), maxLiveCalls)]),
	}
	o.Counts.Calls, o.Counts.Unreachable, o.Counts.Findings = len(live), len(condition.Unreachable), findings.value.Total
	for _, n := range nodes.value.Nodes {
		if n.Kind != "pona" && n.Health != Retired && n.Health != Elsewhere {
			o.Counts.Relays++
			if _, silent := condition.Unreachable[n.Node]; !silent && (n.Health == Healthy || n.Health == Unverified) {
				o.Counts.Answering++
			}
		}
	}
	for _, a := range alerts.value.Alerts {
		if a.State == store.Active {
			o.Counts.Alerts++
		}
	}
	o.Editions.Nodes, o.Editions.Boundaries, o.Editions.Findings, o.Editions.Alerts = nodes.tag, boundaries.tag, findings.tag, alerts.tag
	o.Editions.Calls = fmt.Sprintf("%x", callsChanged.UnixNano())
	return o
}

func testsLast(records []calllog.Record) []calllog.Record {
	rank := map[calllog.Kind]int{calllog.Test: 1}
	slices.SortStableFunc(records, func(a, b calllog.Record) int { return rank[a.Kind] - rank[b.Kind] })
	return records
}

func (c *Console) serveOverview(w http.ResponseWriter, r *http.Request, _ Credential) error {
	return reply(w, c.overview(r.Context()))
}

// serveEvents sends overviews as server-sent events, for as long as the client reads them and its key is good.
// Each is made afresh, so a PONA that hangs falls silent, which a page shows as loudly as one that has died.
func (c *Console) serveEvents(w http.ResponseWriter, r *http.Request, _ Credential) error {
	select {
	case c.streams <- struct{}{}:
		defer func() { <-c.streams }()
	default:
		return refusal(http.StatusServiceUnavailable, "%d screens are watching already, which is the limit", maxStreams)
	}
	w.Header().Set("Content-Type", "text/event-stream")
	w.Header().Set("X-Accel-Buffering", "no") // for nginx
	for {
		_, callNews := c.site.Calls().LastChange()
		if !c.sendOverview(w, r) {
			return nil
		}
		select {
		case <-r.Context().Done():
			return nil
		case <-time.After(heartbeat):
		case <-callNews:
			time.Sleep(gather)
		}
	}
}

func (c *Console) sendOverview(w http.ResponseWriter, r *http.Request) (sent bool) {
	if _, err := c.identify(r); err != nil {
		return false
	}
	body, err := json.Marshal(c.overview(r.Context()))
	if allow(w, stuck); err == nil {
		_, err = fmt.Fprintf(w, "event: overview\ndata: %s\n\n", body)
	}
	return err == nil && http.NewResponseController(w).Flush() == nil
}
