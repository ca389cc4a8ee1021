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
	// An event stream sends an overview at every heartbeat. When a call changes it sends
	// one sooner, after waiting coalesceFor for further changes.
	heartbeat, coalesceFor = time.Second, 100 * time.Millisecond
	// streamWriteTimeout is how long a client may leave an overview unread before its stream is closed.
	streamWriteTimeout = 10 * time.Second
)

// An overview is a complete snapshot and not a change, so a client that misses one loses nothing.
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
	// Each of Versions changes when the resource of that name does, so that a page knows when to
	// fetch it again. It is empty until the resource has been computed.
	Versions struct {
		Nodes      string `json:"nodes"`
		Boundaries string `json:"boundaries"`
		Findings   string `json:"findings"`
		Alerts     string `json:"alerts"`
		Calls      string `json:"calls"`
	} `json:"editions"`
}

func (c *Console) overview(ctx context.Context) overview {
	nodes := c.nodes.get(ctx, overviewWait)
	findings := c.findings.get(ctx, overviewWait)
	boundaries := c.boundaries.get(ctx, overviewWait)
	alerts := c.alerts.get(ctx, overviewWait)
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
	o.Versions.Nodes, o.Versions.Boundaries, o.Versions.Findings, o.Versions.Alerts = nodes.tag, boundaries.tag, findings.tag, alerts.tag
	o.Versions.Calls = fmt.Sprintf("%x", callsChanged.UnixNano())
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

// serveEvents sends overviews as server-sent events, for as long as the client reads them and its
// key is valid. Each overview asks the PONA anew. If the PONA hangs, the stream therefore stops,
// and the page shows the same warning as for a PONA that has died.
func (c *Console) serveEvents(w http.ResponseWriter, r *http.Request, _ Credential) error {
	select {
	case c.streams <- struct{}{}:
		defer func() { <-c.streams }()
	default:
		return httpError(http.StatusServiceUnavailable, "%d screens are watching already, which is the limit: close one and try again", maxStreams)
	}
	w.Header().Set("Content-Type", "text/event-stream")
	w.Header().Set("X-Accel-Buffering", "no") // This stops nginx from buffering the stream.
	for {
		_, callChanged := c.site.Calls().LastChange()
		if !c.sendOverview(w, r) {
			return nil
		}
		select {
		case <-r.Context().Done():
			return nil
		case <-time.After(heartbeat):
		case <-callChanged:
			time.Sleep(coalesceFor)
		}
	}
}

func (c *Console) sendOverview(w http.ResponseWriter, r *http.Request) (sent bool) {
	if _, err := c.identify(r); err != nil {
		return false
	}
	body, err := json.Marshal(c.overview(r.Context()))
	setWriteTimeout(w, streamWriteTimeout)
	if err == nil {
		_, err = fmt.Fprintf(w, "event: overview\ndata: %s\n\n", body)
	}
	return err == nil && http.NewResponseController(w).Flush() == nil
}
