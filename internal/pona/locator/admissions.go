package locator

import (
	"maps"
	"net/netip"
	"sync"
	"sync/atomic"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/location"
	"github.com/emsvc/emsvc/sip"
)

// Admission is what was learnt about a device when it got emergency network access. It is immutable.
type Admission struct {
	// ForPSAP is how the device was authenticated.
	ForPSAP sip.Admission
	// Place is where the access point says that the device is. It may be empty.
	Place location.Location
	// Subscriber and Address are for the policy server. Each may be empty.
	Subscriber string
	Address    netip.Addr
}

// admissions is a copy-on-write map by station. It is split by the MAC's last byte, so that a change copies little.
type admissions struct {
	writing sync.Mutex
	shards  [256]atomic.Pointer[map[chain.MAC]*Admission]
}

// PublishAdmission replaces what is known about a station. Nil removes it.
func (l *Locator) PublishAdmission(station chain.MAC, admission *Admission) {
	l.admissions.writing.Lock()
	defer l.admissions.writing.Unlock()
	shard, next := &l.admissions.shards[station[5]], map[chain.MAC]*Admission{}
	if old := shard.Load(); old != nil {
		maps.Copy(next, *old)
	}
	next[station] = admission
	if admission == nil {
		delete(next, station)
	}
	shard.Store(&next)
}

// admissionOf returns that of a chain's terminal, but only if a verified node has seen the terminal's MAC.
func (l *Locator) admissionOf(hops chain.Chain, id chain.ConnectionID) *Admission {
	if hops.Len() == 0 {
		return nil
	}
	station := hops.Hop(hops.Len() - 1).Source
	shard := l.admissions.shards[station[5]].Load()
	if shard == nil || (*shard)[station] == nil || hops.Verified(id, l.keys.HopKey) < hops.Len() {
		return nil
	}
	return (*shard)[station]
}
