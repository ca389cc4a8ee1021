package ha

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
	// nodeLifetime is a little less than it takes `pona audit --retire` to forget a node, so that the node does not come back.
	nodeLifetime = 23 * time.Hour
)

// nodeVersions has the version of each node's record. It is not stored, so after
// a restart any other PONA's record is taken for a relay that is not connected here.
type nodeVersions struct {
	mu  sync.Mutex
	all map[chain.MAC]cluster.Version
}

// advance notes a version, and reports whether it is the highest so far.
func (v *nodeVersions) advance(node chain.MAC, version cluster.Version) bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.all == nil {
		v.all = map[chain.MAC]cluster.Version{}
	}
	isHighest := version.Compare(v.all[node]) > 0
	if isHighest {
		v.all[node] = version
	}
	return isHighest
}

func (v *nodeVersions) of(node chain.MAC) cluster.Version {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.all[node]
}

// ShareNode sends the other PONAs what is known of a node that is connected here.
func (m *Member) ShareNode(node chain.MAC) {
	if m.configured {
		m.link.Put(m.nodeRecord(node))
	}
}

// IsWithAnother reports whether another PONA, which is alive, has heard from a relay last.
func (m *Member) IsWithAnother(relay chain.MAC) bool {
	pona := m.nodeVersions.of(relay).Node
	return pona != m.self && m.link.Alive(pona)
}

// nodeRecord returns a new version of the record of a node that is connected here.
func (m *Member) nodeRecord(address chain.MAC) cluster.Record {
	n, now := m.deps.Locator.Nodes().Node(address), time.Now()
	n.PONA = address == m.self
	value, _ := json.Marshal(n) // It is plain data.
	version := cluster.Version{Stamp: now.UnixNano(), Node: m.self}
	m.nodeVersions.advance(address, version)
	return cluster.Record{Kind: nodeKind, Key: address.String(), Version: version, Expires: now.Add(nodeLifetime), Value: value}
}

func (m *Member) nodeRecords() (records []cluster.Record) {
	for _, n := range m.deps.Locator.Nodes().Nodes() {
		if n.Address == m.self || m.components.Relays.IsConnected(n.Address) {
			records = append(records, m.nodeRecord(n.Address))
		}
	}
	return records
}

func (m *Member) mergeNode(r cluster.Record) {
	var n locdb.Node
	err := json.Unmarshal(r.Value, &n)
	if err != nil || n.Address == m.self {
		return
	}
	isLater := m.nodeVersions.advance(n.Address, r.Version)
	if isLater {
		m.deps.Locator.Nodes().Put(n)
		m.components.Relays.RegisteredElsewhere(n.Address)
		m.deps.Locator.NodesChanged()
	}
}
