// Package offline is what the pona commands do in their own process.
//
// Each function works whether or not the daemon is running. Where the daemon holds the data, it is asked
// through its control socket. Otherwise the files are read. Questions about locations and routes are
// answered with the code that a call uses, so the answer is what a call would get.
package offline

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/daemon/control"
	"github.com/emsvc/emsvc/internal/pona/calllog"
	"github.com/emsvc/emsvc/internal/pona/conf"
	"github.com/emsvc/emsvc/internal/pona/relays"
	"github.com/emsvc/emsvc/locdb"
)

// withNodes opens the nodes' file of a PONA that is not running. It does nothing if the PONA has never run.
func withNodes(c *conf.Config, use func(*locdb.DB)) error {
	path := c.Settings().Locator.NodesPath()
	if _, err := os.Stat(path); errors.Is(err, os.ErrNotExist) {
		return nil
	}
	db, err := locdb.Open(path)
	if err != nil {
		return err
	}
	use(db)
	return db.Close()
}

// AcceptMoves takes every relay's present point of connection for the right one.
func AcceptMoves(c *conf.Config) error {
	err := control.Tell(c.StateDir, relays.AcceptRequest)
	if !errors.Is(err, control.ErrNotRunning) {
		return err
	}
	return withNodes(c, func(db *locdb.DB) { db.Accept() })
}

// RetireRelay ends the alarm about a relay that is gone for good, and forgets the relay if it has long been silent.
func RetireRelay(c *conf.Config, relay chain.MAC) error {
	_, err := control.Query[struct{}](c.StateDir, relays.RetireRequest, relay)
	if !errors.Is(err, control.ErrNotRunning) {
		return err
	}
	fileErr := withNodes(c, func(db *locdb.DB) {
		err = db.Retire(time.Now(), relay)
		if err == nil && len(db.Node(relay).Ports) > 0 {
			err = fmt.Errorf("%s has not been silent for a day: retire it while the PONA runs", relay)
		}
	})
	return cmp.Or(fileErr, err)
}

// CallLister returns one page of call records.
type CallLister func(calllog.Query) ([]calllog.Record, error)

// Calls returns a way to read the call records.
func Calls(c *conf.Config) CallLister {
	askDaemon := func(q calllog.Query) ([]calllog.Record, error) {
		return control.Query[[]calllog.Record](c.StateDir, calllog.ListRequest, q)
	}
	if _, err := askDaemon(calllog.Query{Live: true, Limit: 1}); !errors.Is(err, control.ErrNotRunning) {
		return askDaemon
	}
	// The file is held for one page at a time. Otherwise a command whose output waits in a pager would keep a starting PONA from it.
	path := filepath.Join(c.StateDir, calllog.FileName)
	return func(q calllog.Query) ([]calllog.Record, error) {
		if _, err := os.Stat(path); errors.Is(err, os.ErrNotExist) {
			return nil, nil
		}
		log, err := calllog.Open(path, c.Calls.Keep)
		if err != nil {
			return nil, err
		}
		records, err := log.List(q)
		return records, errors.Join(err, log.Close())
	}
}
