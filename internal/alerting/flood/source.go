package flood

import (
	"slices"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/link"
)

const (
	sourceLife = 5 * noticeInterval
	maxSources = 256
)

// Peer identifies a neighbour by the local port, the VLAN and its address.
type Peer struct {
	Port    int
	VLAN    uint16
	Address chain.MAC
}

// Frame is a link frame to send.
type Frame struct {
	To      Peer
	ID      chain.ConnectionID
	Payload []byte
}

// source is a neighbour's latest notice about one PONA.
type source struct {
	link.Notice
	peer  Peer
	heard time.Time
	limit bucket // limits the asks sent to it
	// refused says that the manifest that it announces was fetched, and was invalid.
	refused bool
}

func (s *source) clock(now time.Time) int64 { return s.Clock + now.Sub(s.heard).Milliseconds() }

// sources lists the sources in the order in which they were first heard.
type sources []*source

// hear records a notice, and reports whether anything but its clock has changed. When the list is full, a new source
// replaces the newest, so that a flood of forged ones cannot displace the established ones.
func (all *sources) hear(now time.Time, from Peer, n link.Notice) (changed bool) {
	at := slices.IndexFunc(*all, func(s *source) bool { return s.peer == from && s.Site == n.Site && s.Origin == n.Origin })
	if at < 0 {
		*all = append((*all)[:min(len(*all), maxSources-1)], &source{Notice: n, peer: from, heard: now})
		return true
	}
	s := (*all)[at]
	s.Clock, s.heard = n.Clock, now
	s.refused = s.refused && s.Manifest == n.Manifest
	changed = s.Notice != n
	s.Notice = n
	return changed
}

func (all *sources) expire(now time.Time) {
	*all = slices.DeleteFunc(*all, func(s *source) bool { return now.Sub(s.heard) > sourceLife })
}

func (all sources) where(is func(*source) bool) (some sources) {
	for _, s := range all {
		if is(s) {
			some = append(some, s)
		}
	}
	return some
}

// holding returns the sources that announce that they have an alert.
func (all sources) holding(i item) sources {
	return all.where(func(s *source) bool { return s.Manifest == i.of.file && s.Held&i.bit != 0 })
}

// manifests returns a request for the manifest of each source for which isNew is true.
func (all sources) manifests(isNew func(*source) bool) (requests []fetchRequest) {
	for _, s := range all {
		if !s.refused && s.Manifest.Size <= maxManifest && isNew(s) {
			requests = append(requests, fetchRequest{file: s.Manifest, from: sources{s}, manifest: true})
		}
	}
	return requests
}

// acceptManifest verifies a fetched manifest, and passes it to accept with the time that its source
// announced. If it is not accepted, its sources are marked so that it is not fetched again.
func (all sources) acceptManifest(now time.Time, t *transfer, accept func(m *manifest, clock int64) bool) (accepted bool) {
	m, err := openManifest(t.content)
	accepted = err == nil && accept(m, t.source().clock(now))
	for _, s := range all {
		// A source may also have announced a valid manifest with a false site, origin or serial.
		s.refused = s.refused || s.Manifest == t.file && (!accepted || s.Site != m.Site || s.Origin != m.Origin || s.Serial != m.Serial)
	}
	return accepted
}
