package offline

import (
	"fmt"
	"slices"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/diag/dissect"
	"github.com/emsvc/emsvc/internal/pona/keystore"
	"github.com/emsvc/emsvc/locdb"
)

// Annotator adds what the site knows to the hops of captured frames.
type Annotator struct {
	inquiry *Inquiry
	hopKey  func(chain.Hop) (key chain.Key, valid bool)
}

// Annotator fails without the site's secret.
func (q *Inquiry) Annotator() (*Annotator, error) {
	hopKey, err := keystore.FilesOf(q.config.Config).HopKeys()
	if err != nil {
		return nil, fmt.Errorf("hops cannot be verified without the site's secret: %w", err)
	}
	return &Annotator{q, hopKey}, nil
}

// Annotate fills in the description of a frame's hops. It uses today's keys and locations, not those at the time of the capture.
func (a *Annotator) Annotate(f chain.Frame, hops []dissect.Hop) {
	verified := f.Chain.Verified(f.Connection, a.hopKey)
	for i := range f.Chain.Len() {
		hop := f.Chain.Hop(i)
		switch key, valid := a.hopKey(hop); {
		case i < verified:
			hops[i].Check = "verified"
		case hop.KeyNumber == 0:
			hops[i].Check = "not enrolled"
		case !f.Chain.Authentic(i, key, f.Connection):
			hops[i].Check = "wrong tag"
		case !valid:
			hops[i].Check = "revoked key"
		default:
			hops[i].Check = "right tag, but unverified above"
		}
		a.addNames(hop, &hops[i])
	}
}

func (a *Annotator) addNames(hop chain.Hop, into *dissect.Hop) {
	if row, found := a.inquiry.Places.Node(hop.Node); found {
		into.NodeName = row.Description
	}
	ports := a.inquiry.Nodes.Node(hop.Node).Ports
	at := slices.IndexFunc(ports, func(p locdb.Port) bool { return p.Number == hop.Port })
	if at < 0 {
		return
	}
	into.PortName = ports[at].Name
	if where, found := a.inquiry.LocatePort(hop.Node, into.PortName); found {
		into.Place = where.Place.String()
	}
}
