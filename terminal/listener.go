package terminal

import (
	"crypto/rand"
	"errors"
	mathrand "math/rand/v2"
	"os"
	"path/filepath"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/alerting/flood"
	"github.com/emsvc/emsvc/internal/plane/link"
	"github.com/emsvc/emsvc/internal/sys/ether"
	"github.com/emsvc/emsvc/internal/util/nowait"
	"github.com/emsvc/emsvc/internal/util/statefile"
)

var manifestsFormat = statefile.Format[flood.Memory]{Name: "terminal's alert manifests", Version: 1}

const manifestsName = "manifests.json"

func (p *phone) listener() *flood.Listener {
	if p.listening == nil {
		var seed [32]byte
		rand.Read(seed[:])
		p.listening = flood.NewListener(p.pinned, mathrand.NewChaCha8(seed))
	}
	return p.listening
}

func (p *phone) hearAlerts(now time.Time, ifindex int, f ether.Frame, message link.Message) {
	if f.Source.Unicast() {
		p.listener().Receive(now, flood.Peer{Port: ifindex, Address: f.Source}, f.Connection, message)
	}
}

// fetchAlerts asks for what is lacking, and reports what has changed.
func (p *phone) fetchAlerts(now time.Time) {
	heard := p.listener().Tick(now)
	for _, f := range heard.Frames {
		if a, ok := p.finder.attachment(f.To.Port); ok {
			ask := chain.Frame{Kind: chain.Link, Connection: f.ID, Payload: f.Payload}
			p.output.frames = append(p.output.frames, outgoing{a.ifindex, ether.Frame{Destination: f.To.Address, Source: a.address, Frame: ask}})
		}
	}
	for _, change := range heard.Changes {
		p.output.alerts = append(p.output.alerts, alertChange{change.Bulletin, change.Active})
	}
	if heard.Unsaved {
		p.output.manifests = new(p.listener().Memory(now))
	}
}

func (s *store) queueManifests(m *flood.Memory) {
	if m != nil && s.locks != nil {
		s.manifests.Store(m)
		nowait.Wake(s.changed)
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
