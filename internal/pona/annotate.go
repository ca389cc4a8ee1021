package pona

import (
	"fmt"
	"slices"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/diag/dissect"
	"github.com/emsvc/emsvc/internal/node"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
	"github.com/emsvc/emsvc/locdb"
)

// Annotator adds what the site knows to the hops of captured frames.
type Annotator struct {
	inquiry *Inquiry
	keys    *keyring
	heard   sitekey.Revoked // from other PONAs
}

// Annotator needs the site's secret.
func (q *Inquiry) Annotator() (*Annotator, error) {
	keys, err := q.config.existingKeyring()
	if err != nil {
		return nil, fmt.Errorf("hops cannot be verified without the site's secret: %w", err)
	}
	return &Annotator{q, keys, node.RememberedRevocations(q.config.Config, keys.secret.Public())}, nil
}

func (a *Annotator) keyOf(hop chain.Hop) (chain.Key, bool) {
	void := a.keys.Revoked.Has(hop.Node, hop.KeyNumber) || a.heard.Has(hop.Node, hop.KeyNumber)
	return a.keys.secret.HopKey(hop.Node, hop.KeyNumber), !void
}

// Annotate fills in the description of a frame's hops, by the keys and places of today.
func (a *Annotator) Annotate(f chain.Frame, hops []dissect.Hop) {
	believed := f.Chain.Verified(f.Connection, a.keyOf)
	for i := range f.Chain.Len() {
		hop := f.Chain.Hop(i)
		switch key, good := a.keyOf(hop); {
		case i < believed:
			hops[i].Check = "verified"
		case hop.KeyNumber == 0:
			hops[i].Check = "not enrolled"
		case !f.Chain.Authentic(i, key, f.Connection):
			hops[i].Check = "wrong tag"
		case !good:
			hops[i].Check = "revoked key"
		default:
			hops[i].Check = "right tag, but unverified above"
		}
		a.name(hop, &hops[i])
	}
}

func (a *Annotator) name(hop chain.Hop, into *dissect.Hop) {
	if row, found := a.inquiry.places.Node(hop.Node); found {
		into.NodeName = row.Description
	}
	ports := a.inquiry.nodes.Node(hop.Node).Ports
	if at := slices.IndexFunc(ports, func(p locdb.Port) bool { return p.Number == hop.Port }); at >= 0 {
		into.PortName = ports[at].Name
		if r, found := a.inquiry.LocatePort(hop.Node, into.PortName); found {
			into.Place = r.Place.String()
		}
	}
}
