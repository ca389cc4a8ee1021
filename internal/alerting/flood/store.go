package flood

import (
	"bytes"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/alerting/bulletin"
	"github.com/emsvc/emsvc/internal/plane/link"
)

const maxOrigins = 16

// manifestVersion is a PONA's latest manifest, with that PONA's time. A router has no
// reliable clock, so it counts on from the time that it was told.
type manifestVersion struct {
	*manifest
	reported int64 // the PONA's time at the local time at
	at       time.Time
	// restored says that the manifest was read from disk, so its clock may have stood still while the node was off.
	restored bool
}

func (e *manifestVersion) clock(now time.Time) int64 {
	return e.reported + now.Sub(e.at).Milliseconds()
}

func (e *manifestVersion) setClock(now time.Time, clock int64) {
	const century = 100 * 365 * 24 * time.Hour // This bound keeps the sums from overflowing.
	e.reported, e.at = min(max(clock, e.Issued), e.Issued+century.Milliseconds()), now
}

// alert is an alert's file that has been fetched completely.
type alert struct {
	bulletin.Bulletin
	encoded    []byte
	identifier func() [8]byte
}

// store holds one site's manifests and alerts.
type store struct {
	versions []*manifestVersion // sorted by origin
	alerts   map[link.File]*alert
}

func (s *store) version(origin chain.MAC) *manifestVersion {
	if at := slices.IndexFunc(s.versions, func(e *manifestVersion) bool { return e.Origin == origin }); at >= 0 {
		return s.versions[at]
	}
	return nil
}

// lacks reports whether a manifest would be new to the store. If the store is full, a manifest older than all in it is not wanted.
func (s *store) lacks(origin chain.MAC, serial uint64) bool {
	if known := s.version(origin); known != nil {
		return serial > known.Serial
	}
	return len(s.versions) < maxOrigins || serial > s.oldest().Serial
}

func (s *store) oldest() *manifestVersion {
	oldest := s.versions[0]
	for _, e := range s.versions {
		if e.Serial < oldest.Serial {
			oldest = e
		}
	}
	return oldest
}

// addManifest stores a verified manifest. It returns false for a replay of an old one.
func (s *store) addManifest(now time.Time, m *manifest, clock int64) bool {
	if !s.lacks(m.Origin, m.Serial) {
		return false
	}
	replaced := s.version(m.Origin)
	if replaced == nil && len(s.versions) == maxOrigins {
		replaced = s.oldest()
	}
	e := &manifestVersion{manifest: m}
	e.setClock(now, clock)
	s.versions = append(slices.DeleteFunc(s.versions, func(e *manifestVersion) bool { return e == replaced }), e)
	slices.SortFunc(s.versions, func(a, b *manifestVersion) int { return bytes.Compare(a.Origin[:], b.Origin[:]) })
	return true
}

// addAlert stores an alert whose digest has been verified.
func (s *store) addAlert(file link.File, encoded []byte) {
	if s.alerts == nil {
		s.alerts = map[link.File]*alert{}
	}
	b, _ := bulletin.Decode(encoded) // An alert in a later format is still passed on, and treated as applying everywhere.
	s.alerts[file] = &alert{b, encoded, sync.OnceValue(func() [8]byte { return bulletin.Identifier(b.Document) })}
}

// item is an entry that is neither expired nor withdrawn.
type item struct {
	entry
	of      *manifestVersion
	bit     uint64
	alert   *alert // nil until it has arrived
	pending bool   // it is not effective yet
}

// review returns the current alerts, and deletes the files of all others. noRoom counts the alerts that exceed the size limits.
func (s *store) review(now time.Time) (items []item, noRoom int) {
	withdrawn, kept, room := map[key]bool{}, map[link.File]bool{}, bulletin.MaxTotal
	for _, e := range s.versions {
		for _, k := range e.withdrawn {
			withdrawn[k] = true
		}
	}
	for _, e := range s.versions {
		clock := e.clock(now)
		for i, listed := range e.entries {
			if withdrawn[listed.Key] || e.expired(listed, clock) {
				continue
			}
			if !kept[listed.File] {
				if int64(listed.File.Size) > int64(min(room, bulletin.MaxEncoded)) {
					noRoom++
					continue
				}
				kept[listed.File], room = true, room-int(listed.File.Size)
			}
			items = append(items, item{listed, e, 1 << i, s.alerts[listed.File], clock < listed.Effective})
		}
	}
	maps.DeleteFunc(s.alerts, func(file link.File, _ *alert) bool { return !kept[file] })
	return items, noRoom
}

// nextTransition returns when an item next starts or expires, or the zero time if there are no items.
func nextTransition(now time.Time, items []item) time.Time {
	if len(items) == 0 {
		return time.Time{}
	}
	wait := renewal.Milliseconds()
	for _, i := range items {
		at := i.of.end(i.entry)
		if i.pending {
			at = min(at, i.Effective)
		}
		wait = min(wait, at-i.of.clock(now))
	}
	return now.Add(time.Duration(wait) * time.Millisecond)
}

func (s *store) content(file link.File) []byte {
	if a := s.alerts[file]; a != nil {
		return a.encoded
	}
	if at := slices.IndexFunc(s.versions, func(e *manifestVersion) bool { return e.file == file }); at >= 0 {
		return s.versions[at].encoded
	}
	return nil
}

func (i item) bulletin() bulletin.Bulletin {
	b := i.alert.Bulletin
	b.Effective, b.Expires = timeOf(i.Effective), timeOf(i.Expires)
	return b
}
