package pona

import (
	"encoding/json"
	"sync"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/pona/cluster"
	"github.com/emsvc/emsvc/locdb"
)

const (
	nodeKind cluster.Kind = "node"
	// nodeLife is a little less than it takes `pona audit --retire` to forget a node, so that it does not come back.
	nodeLife = 23 * time.Hour
)

// nodeVersions has those of the reports that we have. After a restart, any other PONA's is taken for a relay that is not with us.
type nodeVersions struct {
	mu  sync.Mutex
	all map[chain.MAC]cluster.Version
}

// raise reports whether a version is the highest so far.
func (v *nodeVersions) raise(node chain.MAC, version cluster.Version) bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.all == nil {
		v.all = map[chain.MAC]cluster.Version{}
	}
	higher := version.Compare(v.all[node]) > 0
	if higher {
		v.all[node] = version
	}
	return higher
}

// nodeRecord is for a node that is with us now.
func (p *PONA) nodeRecord(address chain.MAC) cluster.Record {
	n, now := p.places.Node(address), time.Now()
	n.PONA = address == p.self
	value, _ := json.Marshal(n) // it is plain data
	version := cluster.Version{Stamp: now.UnixNano(), Node: p.self}
	p.nodeVersions.raise(address, version)
	return cluster.Record{Kind: nodeKind, Key: address.String(), Version: version, Expires: now.Add(nodeLife), Value: value}
}

func (p *PONA) shareNode(address chain.MAC) {
	if closed(p.opened) && p.clustered {
		p.cluster.Put(p.nodeRecord(address))
	}
}

func (p *PONA) nodeRecords() (records []cluster.Record) {
	for _, n := range p.places.Nodes() {
		if p.isWithUs(n.Address) {
			records = append(records, p.nodeRecord(n.Address))
		}
	}
	return records
}

func (p *PONA) isWithUs(node chain.MAC) (is bool) {
	const twoPings = 30 * time.Second
	p.withPeer(p.relays.get(node).connection, func(peer *peer, now time.Time) { is = now.Sub(peer.conn.Heard()) < twoPings })
	return is || node == p.self
}

func (p *PONA) mergeNode(r cluster.Record) {
	var n locdb.Node
	if json.Unmarshal(r.Value, &n) == nil && n.Address != p.self && p.nodeVersions.raise(n.Address, r.Version) {
		p.places.Put(n)
		p.relays.set(n.Address, relay{verified: p.relays.get(n.Address).verified}) // if it is with us after all, its next ping says so
		wake(p.survey.relayNews)
	}
}
