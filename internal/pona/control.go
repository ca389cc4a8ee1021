package pona

import (
	"context"
	"errors"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/alerting/store"
	"github.com/emsvc/emsvc/internal/daemon/control"
	"github.com/emsvc/emsvc/internal/daemon/task"
	"github.com/emsvc/emsvc/internal/places/placedb"
	"github.com/emsvc/emsvc/internal/pona/calllog"
	"github.com/emsvc/emsvc/internal/pona/ha"
	"github.com/emsvc/emsvc/internal/pona/keystore"
	"github.com/emsvc/emsvc/internal/pona/relays"
)

// ControlTasks returns the tasks that answer the pona commands on the control socket. They must be started in order.
func (p *PONA) ControlTasks(server *control.Server) []task.Task {
	on := func(request string, do func()) {
		server.On(request, func() error {
			do()
			return nil
		})
	}
	server.On(keystore.Changed, p.keys.Reload)
	server.On(placedb.Changed, p.ReloadPlaces)
	on(store.Changed, p.alerts.Reload)
	on(ha.DrainRequest, func() { p.SetDraining(true) })
	on(ha.UndrainRequest, func() { p.SetDraining(false) })
	on(relays.AcceptRequest, p.relays.AcceptMoves)
	control.Answer(server, relays.ListRequest, p.locator.Nodes().Nodes)
	control.AnswerQuery(server, relays.RetireRequest, func(relay chain.MAC) (struct{}, error) { return struct{}{}, p.relays.Retire(relay) })
	control.AnswerQuery(server, calllog.ListRequest, p.Calls().List)

	// A command that changed the keys or the places while the PONA was starting found nobody to tell.
	catchUp := func(context.Context) {
		if err := errors.Join(p.keys.Reload(), p.ReloadPlaces()); err != nil {
			p.log.Error("the keys or the locations may be out of date", "error", err)
		}
	}
	return []task.Task{control.Task(server, p.Status), {Name: "changes during the start", CallsReady: true, Run: task.Loop(catchUp)}}
}

// ReloadPlaces takes up a location database that has been replaced.
func (p *PONA) ReloadPlaces() error { return p.locator.ReloadPlaces() }

// SetDraining makes the PONA send new calls to other PONAs, or take them again.
func (p *PONA) SetDraining(on bool) { p.cluster.SetDraining(on) }

// Calls returns the records of live and past calls.
func (p *PONA) Calls() *calllog.Log { return p.records.Log }
