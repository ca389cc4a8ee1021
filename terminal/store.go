package terminal

import (
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/alerting/flood"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
	"github.com/emsvc/emsvc/internal/util/nowait"
	"github.com/emsvc/emsvc/internal/util/statefile"
)

// savedConnection is a connection on disk. Saving one with a zero Expires removes its file.
type savedConnection struct {
	Keys    connection.Keys    `json:"keys"`
	SiteKey sitekey.SealingKey `json:"site_key"`
	Expires time.Time          `json:"expires"`
	Avoid   chain.Mark         `json:"avoid,omitempty"`
}

var savedFormat = statefile.Format[savedConnection]{Name: "terminal connection", Version: 1}

const savedSuffix = ".json"

// store is a directory with a file for each connection. A process locks the connections that it uses, so `sos call`
// can run beside `sos listen` and leave the callback to it. No failure of the store stops a call.
type store struct {
	dir     string
	log     *slog.Logger
	locks   *os.File // nil if nothing can be saved
	changed nowait.Signal
	seen    map[chain.ConnectionID]bool // claimed, or unreadable

	manifests atomic.Pointer[flood.Memory]

	mu      sync.Mutex
	pending []savedConnection
}

func openStore(dir string, log *slog.Logger) *store {
	s := &store{dir: dir, log: log, changed: nowait.NewSignal(), seen: map[chain.ConnectionID]bool{}}
	if dir == "" {
		return s
	}
	err := os.MkdirAll(dir, 0o700)
	if err == nil {
		s.locks, err = os.OpenFile(filepath.Join(dir, "locks"), os.O_RDWR|os.O_CREATE, 0o600)
	}
	s.report(err)
	return s
}

func (s *store) report(err error) {
	if err != nil {
		s.log.Warn("a callback will arrive only while this program runs", "error", err)
	}
}

func (s *store) path(id chain.ConnectionID) string {
	return filepath.Join(s.dir, id.String()+savedSuffix)
}

// claim locks one byte of the lock file, at an offset taken from the id.
func (s *store) claim(id chain.ConnectionID) bool {
	lock := unix.Flock_t{Type: unix.F_WRLCK, Start: int64(id >> 2), Len: 1}
	s.seen[id] = unix.FcntlFlock(s.locks.Fd(), unix.F_OFD_SETLK, &lock) == nil
	return s.seen[id]
}

// claimFree locks and returns the connections that no process is using.
func (s *store) claimFree() (free []savedConnection) {
	if s.locks == nil {
		return nil
	}
	entries, _ := os.ReadDir(s.dir) // the next scan tries again
	for _, entry := range entries {
		name, isSaved := strings.CutSuffix(entry.Name(), savedSuffix)
		number, err := strconv.ParseUint(name, 16, 64)
		id := chain.ConnectionID(number)
		if !isSaved || err != nil || s.seen[id] || !s.claim(id) {
			continue
		}
		connection, err := savedFormat.Read(s.path(id))
		if err != nil {
			s.log.Warn("skipping a saved connection", "error", err)
			continue
		}
		free = append(free, connection)
	}
	return free
}

func (s *store) queue(connection savedConnection) {
	if s.locks != nil {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.pending = append(s.pending, connection)
		s.changed.Raise()
	}
}

func (s *store) flush() {
	s.flushManifests()
	s.mu.Lock()
	pending := s.pending
	s.pending = nil
	s.mu.Unlock()
	for _, connection := range pending {
		id := connection.Keys.ID()
		if !connection.Expires.IsZero() {
			s.claim(id)
			s.report(savedFormat.Write(s.path(id), connection))
		} else if err := os.Remove(s.path(id)); !errors.Is(err, os.ErrNotExist) {
			s.report(err)
		}
	}
}

func (s *store) close() error {
	if s.locks == nil {
		return nil
	}
	s.flush()
	return s.locks.Close()
}
