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

// Peer is somebody on a link: a port of ours, a VLAN and its address.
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
	peer   Peer
	heard  time.Time
	budget bucket // of what we ask of it
	// refused says that its manifest was fetched, and was no good.
	refused bool
}

func (s *source) clock(now time.Time) int64 { return s.Clock + now.Sub(s.heard).Milliseconds() }

// sources are in the order in which they were first heard.
type sources []*source

// hear reports whether a notice says more than the time. A flood of newcomers displaces only the newest.
func (all *sources) hear(now time.Time, from Peer, n link.Notice) (news bool) {
	at := slices.IndexFunc(*all, func(s *source) bool { return s.peer == from && s.Site == n.Site && s.Origin == n.Origin })
	if at < 0 {
		*all = append((*all)[:min(len(*all), maxSources-1)], &source{Notice: n, peer: from, heard: now})
		return true
	}
	s := (*all)[at]
	s.Clock, s.heard, s.refused = n.Clock, now, s.refused && s.Manifest == n.Manifest
	news, s.Notice = s.Notice != n, n
	return news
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

// holding returns those that have said that they have an alert.
func (all sources) holding(i item) sources {
	return all.where(func(s *source) bool { return s.Manifest == i.of.file && s.Held&i.bit != 0 })
}

// manifests returns the wishes for those that are news.
func (all sources) manifests(news func(*source) bool) (wishes []wish) {
	for _, s := range all {
		if !s.refused && s.Manifest.Size <= maxManifest && news(s) {
			wishes = append(wishes, wish{file: s.Manifest, from: sources{s}, manifest: true})
		}
	}
	return wishes
}

// settle opens a manifest that has arrived, and gives it to take with the time that its source told. It is not fetched again.
func (all sources) settle(now time.Time, t *transfer, take func(m *manifest, clock int64) bool) (taken bool) {
	m, err := openManifest(t.content)
	taken = err == nil && take(m, t.source().clock(now))
	for _, s := range all {
		// A source may also have lied about the serial of a good one.
		s.refused = s.refused || s.Manifest == t.file && (!taken || s.Site != m.Site || s.Origin != m.Origin || s.Serial != m.Serial)
	}
	return taken
}
