package terminal

import (
	"crypto/rand"
	"errors"
	mathrand "math/rand/v2"
	"os"
	"path/filepath"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/alerting/bulletin"
	"github.com/emsvc/emsvc/internal/alerting/flood"
	"github.com/emsvc/emsvc/internal/plane/link"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
	"github.com/emsvc/emsvc/internal/sys/ether"
	"github.com/emsvc/emsvc/internal/util/statefile"
)

var manifestsFormat = statefile.Format[flood.Memory]{Name: "terminal's alert manifests", Version: 1}

const manifestsName = "manifests.json"

// alertChange says that a public alert has become active for this terminal, or is no longer active.
type alertChange struct {
	bulletin.Bulletin
	active bool
}

// alertReceiver fetches the public alerts that the nodes on the terminal's links announce.
type alertReceiver struct{ listener *flood.Listener }

func newAlertReceiver(pinnedKey *sitekey.Key) alertReceiver {
	var seed [32]byte
	rand.Read(seed[:])
	return alertReceiver{flood.NewListener(pinnedKey, mathrand.NewChaCha8(seed))}
}

func (r alertReceiver) receive(now time.Time, ifindex int, f ether.Frame, message link.Message) {
	if f.Source.Unicast() {
		r.listener.Receive(now, flood.Peer{Port: ifindex, Address: f.Source}, f.Connection, message)
	}
}

// advance requests the pieces that are still missing, and reports the alerts that have changed.
func (r alertReceiver) advance(now time.Time, finder *pathFinder, out *output) {
	due := r.listener.Tick(now)
	for _, f := range due.Frames {
		if from, ok := finder.netInterface(f.To.Port); ok {
			out.send(from, f.To.Address, chain.Frame{Kind: chain.Link, Connection: f.ID, Payload: f.Payload})
		}
	}
	for _, change := range due.Changes {
		out.alerts = append(out.alerts, alertChange{change.Bulletin, change.Active})
	}
	if due.Unsaved {
		out.manifests = new(r.listener.Memory(now))
	}
}

func (s *store) queueManifests(m *flood.Memory) {
	if m != nil && s.locks != nil {
		s.manifests.Store(m)
		s.changed.Raise()
	}
}

func (s *store) flushManifests() {
	if m := s.manifests.Swap(nil); m != nil {
		s.reportManifests(manifestsFormat.Write(filepath.Join(s.dir, manifestsName), *m))
	}
}

func (s *store) readManifests() (m flood.Memory) {
	if s.locks == nil {
		return m
	}
	m, err := manifestsFormat.Read(filepath.Join(s.dir, manifestsName))
	s.reportManifests(err)
	return m
}

func (s *store) reportManifests(err error) {
	if err != nil && !errors.Is(err, os.ErrNotExist) {
		s.log.Warn("which alerts were cancelled is known only while this program runs", "error", err)
	}
}
