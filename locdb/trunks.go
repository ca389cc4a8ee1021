package locdb

import (
	"slices"

	"github.com/emsvc/emsvc/chain"
)

// trunks counts, for each port, the attachments that show a relay at its other end. Upstream ports are keyed by node
// and number, and downstream ports by address.
type trunks map[Link]int

func (t trunks) count(a Attachment, step int) {
	for _, link := range slices.Concat(a.Path, a.Usual) {
		for _, end := range []Link{{Node: link.Node, Port: link.Port}, {Source: link.Source}} {
			t[end] += step
			if t[end] == 0 {
				delete(t, end)
			}
		}
	}
}

func (db *DB) isTrunk(node chain.MAC, p Port) bool {
	db.mu.RLock()
	defer db.mu.RUnlock()
	return !p.Medium.Radio() && (db.trunks[Link{Node: node, Port: p.Number}] > 0 || p.Address.Unicast() && db.trunks[Link{Source: p.Address}] > 0)
}
