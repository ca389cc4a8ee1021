package locdb

import (
	"bytes"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/location"
)

// Port is what a node reports of one of its ports.
type Port struct {
	Number   uint16            `json:"number"`
	Name     string            `json:"name"`
	Address  chain.MAC         `json:"address,omitzero"`
	Medium   chain.Medium      `json:"medium,omitempty"`
	Digest   uint32            `json:"digest"`           // as in the port's hops
	Own      bool              `json:"own"`              // the location was configured for the port, and not only for the node
	Moving   bool              `json:"moving,omitempty"` // the position changes, and is read from each hop
	Location location.Location `json:"location"`
}

// Link is an upstream node's port that a relay's frames pass through.
type Link struct {
	Node   chain.MAC    `json:"node"`
	Port   uint16       `json:"port"`
	Medium chain.Medium `json:"medium"`
	Source chain.MAC    `json:"source"` // the address of the downstream port
}

// Attachment is where a relay is connected to the network.
type Attachment struct {
	Path []Link    `json:"path"` // from the PONA down
	Seen time.Time `json:"seen"`
	PONA bool      `json:"pona,omitempty"` // the node is another of the site's PONAs, and has no path
	// Usual lists the wired ports that the relay is expected to be connected to: the first one seen since its locations
	// last changed, and those that [DB.Accept] has added.
	Usual []Link `json:"usual,omitempty"`
}

func (a Attachment) parent() (Link, bool) {
	if len(a.Path) == 0 {
		return Link{}, false
	}
	parent := a.Path[len(a.Path)-1]
	parent.Source = chain.MAC{}
	return parent, true
}

// moved reports whether the relay is connected to a wired port that is not in Usual. Radio links do not count, because
// a radio finds new neighbours by itself.
func (a Attachment) moved() bool {
	parent, ok := a.parent()
	return ok && !parent.Medium.Radio() && !slices.Contains(a.Usual, parent)
}

// silent reports whether the node has not been seen for staleAfter. It is never true of this PONA, which has no
// attachment.
func (a Attachment) silent(now time.Time) bool {
	return !a.Seen.IsZero() && now.Sub(a.Seen) > staleAfter
}

// Node is all that is known of an enrolled node.
type Node struct {
	Address chain.MAC `json:"address"`
	Ports   []Port    `json:"ports"`
	Attachment
}

// Attach records the verified chain of a relay's own connection.
func (db *DB) Attach(now time.Time, c chain.Chain) {
	const worthSaving = time.Hour
	var path []Link
	for i := range c.Len() - 1 {
		hop := c.Hop(i)
		path = append(path, Link{hop.Node, hop.Port, hop.Medium, hop.Source})
	}
	node := c.Hop(c.Len() - 1).Node
	db.mu.Lock()
	defer db.mu.Unlock()
	a := db.attachments[node]
	if slices.Equal(a.Path, path) && len(a.Usual) > 0 && now.Sub(a.Seen) < worthSaving {
		return
	}
	a.Path, a.Seen = path, now
	if parent, ok := a.parent(); ok && len(a.Usual) == 0 {
		a.Usual = []Link{parent}
	}
	db.setAttachment(node, a)
	db.markChanged(node)
}

// setAttachment stores an attachment, and updates the trunk counts. The caller holds db.mu.
func (db *DB) setAttachment(node chain.MAC, a Attachment) {
	if db.attachments == nil {
		db.attachments, db.trunks = map[chain.MAC]Attachment{}, trunks{}
	}
	db.trunks.count(db.attachments[node], -1)
	db.trunks.count(a, +1)
	db.attachments[node] = a
}

// Accept records each relay's present upstream port as expected, so that the audit stops reporting it as moved.
func (db *DB) Accept() {
	db.mu.Lock()
	defer db.mu.Unlock()
	for node, a := range db.attachments {
		if parent, _ := a.parent(); a.moved() {
			a.Usual = append(slices.Clip(a.Usual), parent)
			db.setAttachment(node, a)
			db.markChanged(node)
		}
	}
}

// Retire forgets a relay if it has been silent for more than a day. It fails for an unknown node.
func (db *DB) Retire(now time.Time, node chain.MAC) error {
	db.mu.Lock()
	defer db.mu.Unlock()
	if _, known := db.reports[node]; !known {
		return fmt.Errorf("no relay %s has reported to this PONA", node)
	}
	if a, attached := db.attachments[node]; attached && a.silent(now) {
		db.trunks.count(a, -1)
		delete(db.attachments, node)
		delete(db.reports, node)
		db.markChanged(node)
	}
	return nil
}

// Node returns a node, which has no ports if it has never reported.
func (db *DB) Node(address chain.MAC) Node {
	n, _ := db.lookUp(address)
	return n
}

func (db *DB) reportedAddresses() []chain.MAC {
	db.mu.RLock()
	defer db.mu.RUnlock()
	return slices.Collect(maps.Keys(db.reports))
}

// Nodes returns all nodes that have reported, in the order of their addresses.
func (db *DB) Nodes() (nodes []Node) {
	addresses := db.reportedAddresses()
	slices.SortFunc(addresses, func(a, b chain.MAC) int { return bytes.Compare(a[:], b[:]) })
	for _, address := range addresses {
		nodes = append(nodes, db.Node(address))
	}
	return nodes
}

// FromNodes returns a database of the given nodes, without a file.
func FromNodes(nodes []Node) *DB {
	db := new(DB)
	for _, n := range nodes {
		db.Put(n)
	}
	return db
}

// Put replaces all that is known of a node.
func (db *DB) Put(n Node) {
	db.Report(n.Address, n.Ports)
	db.mu.Lock()
	defer db.mu.Unlock()
	db.setAttachment(n.Address, n.Attachment)
	db.markChanged(n.Address)
}
