package flood

import (
	"bytes"
	"maps"
	"slices"
	"time"

	"github.com/emsvc/emsvc/internal/plane/link"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
)

// Memory is the state that a node or a terminal must save across a restart.
type Memory struct {
	Manifests []SavedManifest   `json:"manifests,omitempty"`
	Ports     map[int]SavedPort `json:"ports,omitempty"`
	// Alerts should be stored in separate files, because they are large and never change.
	Alerts map[link.File][]byte `json:"-"`
}

// SavedManifest is a manifest, and its PONA's time in Unix milliseconds.
type SavedManifest struct {
	Signed []byte `json:"signed"`
	Clock  int64  `json:"clock"`
}

// SavedPort is a port's change counter, and the keys of the alerts that were active on it.
type SavedPort struct {
	Counter uint8    `json:"counter"`
	Active  [][]byte `json:"active,omitempty"`
}

func (s *store) save(now time.Time) (saved []SavedManifest) {
	for _, e := range s.versions {
		saved = append(saved, SavedManifest{e.encoded, e.clock(now)})
	}
	return saved
}

// Memory returns the state to save. It shares no memory that the node will modify.
func (n *Node) Memory(now time.Time) Memory {
	m := Memory{Manifests: n.store.save(now), Ports: map[int]SavedPort{}, Alerts: map[link.File][]byte{}}
	for file, a := range n.store.alerts {
		m.Alerts[file] = a.encoded
	}
	for number, p := range n.ports {
		saved := SavedPort{Counter: p.counter}
		for k := range maps.Keys(p.active) {
			saved.Active = append(saved.Active, k[:])
		}
		slices.SortFunc(saved.Active, bytes.Compare)
		if p.counter != 0 {
			m.Ports[number] = saved
		}
	}
	return m
}

// Restore gives a new node its saved state. then is the best estimate of when that
// was saved, by the present clock. Call it before [Node.Set].
func (n *Node) Restore(then time.Time, m Memory) {
	for _, saved := range m.Manifests {
		if manifest, err := openManifest(saved.Signed); err == nil && (n.site == manifest.Site || n.site == sitekey.Key{}) {
			n.site = manifest.Site
			n.store.addManifest(then, manifest, saved.Clock)
		}
	}
	for _, e := range n.store.versions {
		e.restored = true
	}
	for file, encoded := range m.Alerts {
		n.store.addAlert(file, encoded)
	}
	for number, saved := range m.Ports {
		p := &port{counter: saved.Counter, active: map[key]bool{}}
		for _, k := range saved.Active {
			if len(k) == len(key{}) {
				p.active[key(k)] = true
			}
		}
		n.ports[number] = p
	}
}

// Memory returns the state to save, which is only the manifests. They keep a cancelled alert from being replayed to the next process.
func (l *Listener) Memory(now time.Time) (m Memory) {
	for _, s := range l.sites {
		m.Manifests = append(m.Manifests, s.save(now)...)
	}
	return m
}

// Restore gives a new listener its saved state. No alert becomes active until a node announces it.
func (l *Listener) Restore(now time.Time, m Memory) {
	for _, saved := range m.Manifests {
		if manifest, err := openManifest(saved.Signed); err == nil {
			l.accept(now, manifest, saved.Clock)
		}
	}
}
