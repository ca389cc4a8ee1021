package flood

import (
	"bytes"
	"maps"
	"slices"
	"time"

	"github.com/emsvc/emsvc/internal/plane/link"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
)

// Memory is what a node or a terminal must be given again after a restart.
type Memory struct {
	Manifests []SavedManifest   `json:"manifests,omitempty"`
	Ports     map[int]SavedPort `json:"ports,omitempty"`
	// Alerts are to be kept apart, since they are large and never change.
	Alerts map[link.File][]byte `json:"-"`
}

// SavedManifest is a manifest, and its PONA's time in Unix milliseconds.
type SavedManifest struct {
	Signed []byte `json:"signed"`
	Clock  int64  `json:"clock"`
}

// SavedPort is a change counter, and the alerts that it has counted as active.
type SavedPort struct {
	Counter uint8    `json:"counter"`
	Active  [][]byte `json:"active,omitempty"`
}

func (s *shelf) save(now time.Time) (saved []SavedManifest) {
	for _, e := range s.editions {
		saved = append(saved, SavedManifest{e.encoded, e.clock(now)})
	}
	return saved
}

// Memory shares nothing that will change.
func (n *Node) Memory(now time.Time) Memory {
	m := Memory{Manifests: n.shelf.save(now), Ports: map[int]SavedPort{}, Alerts: map[link.File][]byte{}}
	for file, a := range n.shelf.alerts {
		m.Alerts[file] = a.encoded
	}
	for number, p := range n.ports {
		saved := SavedPort{Counter: p.counter}
		for k := range maps.Keys(p.active) {
			saved.Active = append(saved.Active, k[:])
		}
		if slices.SortFunc(saved.Active, bytes.Compare); p.counter != 0 {
			m.Ports[number] = saved
		}
	}
	return m
}

// Restore gives a new node what was saved at a time that is now then, as near as can be told. It must come before [Node.Set].
func (n *Node) Restore(then time.Time, m Memory) {
	for _, saved := range m.Manifests {
		if manifest, err := openManifest(saved.Signed); err == nil && (n.site == manifest.Site || n.site == sitekey.Key{}) {
			n.site = manifest.Site
			n.shelf.shelve(then, manifest, saved.Clock)
		}
	}
	for _, e := range n.shelf.editions {
		e.restored = true
	}
	for file, encoded := range m.Alerts {
		n.shelf.keep(file, encoded)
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

// Memory is the manifests alone: with them, what was cancelled cannot be replayed to the next process.
func (l *Listener) Memory(now time.Time) (m Memory) {
	for _, s := range l.sites {
		m.Manifests = append(m.Manifests, s.save(now)...)
	}
	return m
}

// Restore gives a new listener its memory. Nothing becomes active until a node says so.
func (l *Listener) Restore(now time.Time, m Memory) {
	for _, saved := range m.Manifests {
		if manifest, err := openManifest(saved.Signed); err == nil {
			l.take(now, manifest, saved.Clock)
		}
	}
}
