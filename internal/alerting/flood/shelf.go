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

// edition is a PONA's latest manifest, with that PONA's time. Routers have
// no clock to trust, so they count on from what they were told.
type edition struct {
	*manifest
	told int64
	at   time.Time
	// restored says that it comes from the disk, so that its clock may have stood still for a while.
	restored bool
}

func (e *edition) clock(now time.Time) int64 { return e.told + now.Sub(e.at).Milliseconds() }

func (e *edition) setClock(now time.Time, clock int64) {
	const century = 100 * 365 * 24 * time.Hour // keeps the sums from overflowing
	e.told, e.at = min(max(clock, e.Issued), e.Issued+century.Milliseconds()), now
}

// alert is a file that has arrived whole.
type alert struct {
	bulletin.Bulletin
	encoded    []byte
	identifier func() [8]byte
}

// shelf holds one site's manifests and alerts.
type shelf struct {
	editions []*edition // by origin
	alerts   map[link.File]*alert
}

func (s *shelf) edition(origin chain.MAC) *edition {
	if at := slices.IndexFunc(s.editions, func(e *edition) bool { return e.Origin == origin }); at >= 0 {
		return s.editions[at]
	}
	return nil
}

// lacks reports whether a manifest would be news. With no room, one that is older than all is not.
func (s *shelf) lacks(origin chain.MAC, serial uint64) bool {
	if known := s.edition(origin); known != nil {
		return serial > known.Serial
	}
	return len(s.editions) < maxOrigins || serial > s.oldest().Serial
}

func (s *shelf) oldest() *edition {
	oldest := s.editions[0]
	for _, e := range s.editions {
		if e.Serial < oldest.Serial {
			oldest = e
		}
	}
	return oldest
}

// shelve takes a genuine manifest, unless it is a replay.
func (s *shelf) shelve(now time.Time, m *manifest, clock int64) bool {
	if !s.lacks(m.Origin, m.Serial) {
		return false
	}
	replaced := s.edition(m.Origin)
	if replaced == nil && len(s.editions) == maxOrigins {
		replaced = s.oldest()
	}
	e := &edition{manifest: m}
	e.setClock(now, clock)
	s.editions = append(slices.DeleteFunc(s.editions, func(e *edition) bool { return e == replaced }), e)
	slices.SortFunc(s.editions, func(a, b *edition) int { return bytes.Compare(a.Origin[:], b.Origin[:]) })
	return true
}

// keep takes an alert whose digest has been checked.
func (s *shelf) keep(file link.File, encoded []byte) {
	if s.alerts == nil {
		s.alerts = map[link.File]*alert{}
	}
	b, _ := bulletin.Decode(encoded) // what only a later version can read is still passed on, as if for everywhere
	s.alerts[file] = &alert{b, encoded, sync.OnceValue(func() [8]byte { return bulletin.Identifier(b.Document) })}
}

// item is an entry that is neither expired nor withdrawn.
type item struct {
	entry
	of      *edition
	bit     uint64
	alert   *alert // nil until it has arrived
	pending bool   // it is not effective yet
}

// review lists what is current and drops the alerts that are not. It also counts those for which there is no room.
func (s *shelf) review(now time.Time) (items []item, crowded int) {
	withdrawn, kept, room := map[key]bool{}, map[link.File]bool{}, bulletin.MaxTotal
	for _, e := range s.editions {
		for _, k := range e.withdrawn {
			withdrawn[k] = true
		}
	}
	for _, e := range s.editions {
		clock := e.clock(now)
		for i, listed := range e.entries {
			if withdrawn[listed.Key] || e.expired(listed, clock) {
				continue
			}
			if !kept[listed.File] {
				if int64(listed.File.Size) > int64(min(room, bulletin.MaxEncoded)) {
					crowded++
					continue
				}
				kept[listed.File], room = true, room-int(listed.File.Size)
			}
			items = append(items, item{listed, e, 1 << i, s.alerts[listed.File], clock < listed.Effective})
		}
	}
	maps.DeleteFunc(s.alerts, func(file link.File, _ *alert) bool { return !kept[file] })
	return items, crowded
}

// firstTurn is when an item next starts or expires, or zero if there are none.
func firstTurn(now time.Time, items []item) time.Time {
	if len(items) == 0 {
		return time.Time{}
	}
	wait := renewal.Milliseconds()
	for _, i := range items {
		turn := i.of.end(i.entry)
		if i.pending {
			turn = min(turn, i.Effective)
		}
		wait = min(wait, turn-i.of.clock(now))
	}
	return now.Add(time.Duration(wait) * time.Millisecond)
}

func (s *shelf) content(file link.File) []byte {
	if a := s.alerts[file]; a != nil {
		return a.encoded
	}
	if at := slices.IndexFunc(s.editions, func(e *edition) bool { return e.file == file }); at >= 0 {
		return s.editions[at].encoded
	}
	return nil
}

func (i item) bulletin() bulletin.Bulletin {
	b := i.alert.Bulletin
	b.Effective, b.Expires = timeOf(i.Effective), timeOf(i.Expires)
	return b
}
