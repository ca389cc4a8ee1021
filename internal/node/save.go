package node

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"sync/atomic"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
	"github.com/emsvc/emsvc/internal/plane/topology"
	"github.com/emsvc/emsvc/internal/sys/lldp"
	"github.com/emsvc/emsvc/internal/util/nowait"
	"github.com/emsvc/emsvc/internal/util/statefile"
)

// saveRetryInterval is the pause after a failed write.
const saveRetryInterval = topology.IdleInterval

var (
	identityFormat = statefile.Format[identity]{Name: "node identity", Version: 1}
	memoryFormat   = statefile.Format[topology.Memory]{Name: "route memory", Version: 1}
	switchFormat   = statefile.Format[lldp.Learned]{Name: "switch's location", Version: 1}
)

func identityPath(c Config) string { return filepath.Join(c.StateDir, "node.json") }
func memoryPath(c Config) string   { return filepath.Join(c.StateDir, "route.json") }
func switchPath(c Config) string   { return filepath.Join(c.StateDir, "switch.json") }

// RememberedRevocations returns the revoked keys that a node has saved, if they are those of the site with this signing key.
func RememberedRevocations(c Config, signing sitekey.Key) sitekey.Revoked {
	if memory, err := memoryFormat.Read(memoryPath(c)); err == nil && memory.Revoker == signing {
		return sitekey.Revoked{}.With(memory.Revocations...)
	}
	return nil
}

// RememberedAddress returns a node's address, or zero if it has none yet.
func RememberedAddress(c Config) chain.MAC {
	if c.Node != nil {
		return *c.Node
	}
	id, _ := identityFormat.Read(identityPath(c)) // After an error, id is zero.
	return id.Node
}

// readMemory returns the routing state that an earlier process saved, or zero.
func readMemory(c Config, log *slog.Logger) topology.Memory {
	memory, err := memoryFormat.Read(memoryPath(c))
	if err != nil && !errors.Is(err, os.ErrNotExist) {
		log.Warn("the saved route cannot be read; discovering the uplink again", "error", err)
	}
	return memory
}

// readSwitch returns what an earlier process learned by LLDP, or zero.
func readSwitch(c Config, log *slog.Logger) lldp.Learned {
	learned, err := switchFormat.Read(switchPath(c))
	err = errors.Join(err, learned.Location.Check())
	if err == nil {
		return learned
	}
	if !errors.Is(err, os.ErrNotExist) {
		log.Warn("the saved switch location cannot be read; learning it again by LLDP", "error", err)
	}
	return lldp.Learned{}
}

// savedState is what a node keeps in its state directory, one file for each field.
type savedState struct {
	identity identity
	memory   topology.Memory
	learned  lldp.Learned
}

// sameMemory reports whether the saved routing state is unchanged. It ignores the announcement's
// heartbeat counter, which rises every 5 s: saving each change would wear out a router's flash.
func sameMemory(a, b topology.Memory) bool {
	return a.Uplink == b.Uplink && a.Newest.Sequence == b.Newest.Sequence && a.Newest.Site == b.Newest.Site &&
		slices.Equal(lastRevocation(a), lastRevocation(b))
}

// lastRevocation returns a list of at most one. Comparing that is enough, because every change appends to the list.
func lastRevocation(m topology.Memory) []sitekey.Revocation {
	return m.Revocations[max(0, len(m.Revocations)-1):]
}

// queueSave gives the saver the state, if it may have changed. The event loop calls it after every step,
// because the router delays announcing a new uplink only for as long as a write should take.
func (l *loop) queueSave() {
	memory := l.router.Memory()
	if !l.unsaved && sameMemory(memory, l.queuedMemory) {
		return
	}
	l.unsaved, l.queuedMemory = false, memory
	state := savedState{l.identity, memory, l.learned}
	state.identity.Ports = maps.Clone(l.identity.Ports)
	l.node.saver.wanted.Store(&state)
	l.node.saver.changed.Raise()
}

// saver writes the state directory in a task of its own, so that a slow disk delays nothing else.
type saver struct {
	config  Config
	wanted  atomic.Pointer[savedState] // nil until the event loop has run
	changed nowait.Signal
	failing atomic.Bool
	written savedState // only the task touches it
}

// newSaver takes the switch's location that is on disk, so that a node without LLDP never writes that file.
func newSaver(c Config, learned lldp.Learned) *saver {
	return &saver{config: c, changed: nowait.NewSignal(), written: savedState{learned: learned}}
}

// run saves each change until ctx ends, and saves once more when the event loop has stopped.
func (s *saver) run(ctx context.Context, loopStopped <-chan struct{}) {
	for {
		s.failing.Store(s.save() != nil)
		var retry <-chan time.Time
		if s.failing.Load() {
			retry = time.After(saveRetryInterval)
		}
		select {
		case <-s.changed:
		case <-retry:
		case <-ctx.Done():
			<-loopStopped
			s.failing.Store(s.save() != nil)
			return
		}
	}
}

// save writes the files that are outdated, and stops at the first error.
func (s *saver) save() error {
	wanted := s.wanted.Load()
	if wanted == nil {
		return nil
	}
	if !reflect.DeepEqual(wanted.identity, s.written.identity) {
		if err := identityFormat.Write(identityPath(s.config), wanted.identity); err != nil {
			return err
		}
		s.written.identity = wanted.identity
	}
	if !sameMemory(wanted.memory, s.written.memory) {
		if err := memoryFormat.Write(memoryPath(s.config), wanted.memory); err != nil {
			return err
		}
		s.written.memory = wanted.memory
	}
	if !reflect.DeepEqual(wanted.learned, s.written.learned) {
		if err := switchFormat.Write(switchPath(s.config), wanted.learned); err != nil {
			return err
		}
		s.written.learned = wanted.learned
	}
	return nil
}
