package pona

import (
	"cmp"
	"context"
	"errors"
	"os"
	"path/filepath"
	"sync/atomic"
	"time"

	"github.com/emsvc/emsvc/internal/daemon/config"
	"github.com/emsvc/emsvc/internal/daemon/control"
	"github.com/emsvc/emsvc/internal/daemon/metrics"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/pona/calllog"
	"github.com/emsvc/emsvc/locdb"
	"github.com/emsvc/emsvc/sip"
)

// AskCalls is the request with which commands read a running PONA's records.
const AskCalls = "calls"

const defaultKeep, maxKeep = 30 * 24 * time.Hour, 10 * 366 * 24 * time.Hour

// CallsConfig is the [calls] table.
type CallsConfig struct {
	Keep time.Duration `toml:"keep"`
}

func (c CallsConfig) check(file config.File) error {
	if c.Keep < 0 || c.Keep > maxKeep {
		return file.Errorf(config.Key{"calls", "keep"}, `must be at most ten years, in hours such as "720h", or "0s" for no records`)
	}
	return nil
}

// callRecords are the calls one by one, and their sums.
type callRecords struct {
	*calllog.Log
	waits          metrics.Seconds
	received, lost atomic.Uint64
}

func (c *Config) callsPath() string { return filepath.Join(c.StateDir, calllog.FileName) }

func (p *PONA) openRecords(c *Config) {
	var err error
	if p.calls.Log, err = calllog.Open(c.callsPath(), c.Calls.Keep); err != nil {
		p.health.warn("call records are kept in memory only: " + err.Error())
	}
}

func (p *PONA) keepRecords(ctx context.Context) {
	p.calls.Run(ctx, func(err error) { p.health.raise(recordFailed, "call records cannot be written: "+err.Error()) })
}

// Calls returns the live and past calls.
func (p *PONA) Calls() *calllog.Log { return p.calls.Log }

// WithCalls gives use a way to read the records, whether or not the PONA is running.
func (c *Config) WithCalls(use func(list func(calllog.Query) ([]calllog.Record, error)) error) error {
	ask := func(q calllog.Query) ([]calllog.Record, error) {
		return control.Query[[]calllog.Record](c.StateDir, AskCalls, q)
	}
	if _, err := ask(calllog.Query{Live: true, Limit: 1}); !errors.Is(err, control.ErrNotRunning) {
		return use(ask)
	}
	if _, err := os.Stat(c.callsPath()); errors.Is(err, os.ErrNotExist) {
		return use(func(calllog.Query) ([]calllog.Record, error) { return nil, nil })
	}
	// The file is held for one page at a time, or a pager would keep a starting PONA from it.
	return use(func(q calllog.Query) ([]calllog.Record, error) {
		log, err := calllog.Open(c.callsPath(), c.Calls.Keep)
		if err != nil {
			return nil, err
		}
		records, err := log.List(q)
		return records, errors.Join(err, log.Close())
	})
}

func kindOf(e sip.Emergency, request connection.Message) calllog.Kind {
	switch {
	case e.IsTest():
		return calllog.Test
	case request.Type != connection.Post:
		return calllog.Call
	case request.Event != "":
		return calllog.Report
	}
	return calllog.Text
}

func recordedWhereabouts(e sip.Emergency, where locdb.Resolution) calllog.Whereabouts {
	w := calllog.Whereabouts{Location: e.Place, Method: e.Method, Why: where.Steps, Notes: e.Notes}
	for _, hop := range e.Chain {
		w.Chain = append(w.Chain, calllog.Hop{Node: hop.Node, Port: hop.Port, Medium: hop.Medium.String(), Verified: hop.Verified})
	}
	return w
}

// beginRecord follows the start of a call, and its being picked up.
func (c *call) beginRecord(e sip.Emergency, where locdb.Resolution) {
	p := c.peer
	r := calllog.Record{
		ID: e.Incident, Kind: kindOf(e, p.caller), PONA: p.pona.self, Service: e.Service, Dialled: p.caller.Target, Terminal: e.Terminal,
		Number: e.Number, CallbackNumber: e.CallbackNumber, Whereabouts: recordedWhereabouts(e, where), Started: c.started,
	}
	if c.rings != nil {
		r.Kind, r.Follows, r.Dialled = calllog.Callback, p.lastRecord, ""
	}
	if c.answered {
		r.Answered, r.PickUps = c.started, 1
	}
	c.recordID = r.ID
	p.pona.calls.Begin(r)
}

func (c *call) record(change func(*calllog.Record)) { c.peer.pona.calls.Update(c.recordID, change) }

// Tried implements [sip.RouteObserver].
func (c *call) Tried(problem string) {
	c.record(func(r *calllog.Record) { r.Tried(time.Now(), problem) })
}

// Trying implements [sip.RouteObserver].
func (c *call) Trying(route sip.Route) {
	c.record(func(r *calllog.Record) { r.Trying = calllog.Attempt{URI: route.String(), Started: time.Now()} })
}

func (c *call) recordRinging() {
	c.record(func(r *calllog.Record) { r.Rang = cmp.Or(r.Rang, time.Now()) })
}

func (c *call) recordAnswer() {
	c.record(func(r *calllog.Record) {
		if r.Answered.IsZero() && r.Kind == calllog.Call {
			c.peer.pona.calls.waits.Observe(time.Since(r.Started).Seconds())
		}
		r.Answered = cmp.Or(r.Answered, time.Now())
	})
}

func (c *call) recordPlace(e sip.Emergency, where locdb.Resolution, moved bool) {
	c.record(func(r *calllog.Record) {
		if r.Chain = recordedWhereabouts(e, where).Chain; moved {
			r.Whereabouts, r.Moves = recordedWhereabouts(e, where), r.Moves+1
		}
	})
}

func (c *call) endRecord(now time.Time) {
	var up, down calllog.Packets
	if c.bridge != nil {
		fromCaller, fromPSAP := c.bridge.Loss()
		up, down = calllog.Packets(fromCaller), calllog.Packets(fromPSAP)
	}
	c.peer.pona.calls.received.Add(up.Received + down.Received)
	c.peer.pona.calls.lost.Add(up.Lost + down.Lost)
	c.record(func(r *calllog.Record) {
		r.Tried(now, "had not answered when the call ended")
		if r.Ended, r.Outcome = now, c.reason.String(); c.released {
			r.Outcome = calllog.HandedOver
		}
		r.FromCaller.Add(up)
		r.FromPSAP.Add(down)
	})
}
