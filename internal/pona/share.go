package pona

import (
	"context"
	"encoding/binary"
	"encoding/json"
	"path/filepath"
	"time"

	"github.com/emsvc/emsvc/callback"
	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/alerting/store"
	"github.com/emsvc/emsvc/internal/places/placedb"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/pona/cluster"
	"github.com/emsvc/emsvc/internal/pona/notify"
	"github.com/emsvc/emsvc/sip"
)

const (
	bindingKind cluster.Kind = "binding"

	// Each of these starts with a connection id.
	wantTopic  cluster.Topic = "want"  // pass its frames to me
	pageTopic  cluster.Topic = "page"  // and page it
	yieldTopic cluster.Topic = "yield" // may a callback have it?
	textTopic  cluster.Topic = "text"  // give it this text

	askPatience = 500 * time.Millisecond
)

// join leaves the PONA on its own if a secret of the cluster cannot be read. [Secrets] has the alarm for that.
func (p *PONA) join(c *Config) {
	places := filepath.Join(c.StateDir, placedb.FileName)
	p.cluster, _ = p.platform.JoinCluster(c.Cluster, cluster.Options{
		Node: p.self, Secret: p.keys.Load().secret, Log: p.log, Local: p.records, Merge: p.merge, Receive: p.receiveFromPONA,
		Files: []cluster.File{{Name: placedb.FileName, Path: places, Install: func(downloaded string) error {
			if err := placedb.Replace(places, downloaded); err != nil {
				return err
			}
			return p.ReloadPlaces()
		}}},
	})
	p.clustered = p.cluster.Status() != nil
}

func versionOf(b callback.Binding) cluster.Version {
	return cluster.Version{Term: b.Term, Stamp: b.Stamp, Node: b.Holder}
}

func recordOf(b callback.Binding) cluster.Record {
	value, _ := json.Marshal(b) // it is plain data
	return cluster.Record{Kind: bindingKind, Key: b.Connection.String(), Version: versionOf(b), Expires: b.Expires, Value: value}
}

func (p *PONA) share(b callback.Binding) {
	if p.clustered {
		p.cluster.Put(recordOf(b))
	}
}

func (p *PONA) records(yield func(cluster.Record) bool) {
	<-p.opened
	for b := range p.bindings.all() {
		if !yield(recordOf(b)) {
			return
		}
	}
	for receipt, until := range p.notices.Receipts() {
		if !yield(receiptRecord(receipt, until)) {
			return
		}
	}
	for _, r := range append(p.nodeRecords(), p.alerts.Records(time.Now())...) {
		if !yield(r) {
			return
		}
	}
}

// merge passes over kinds that only a later version knows.
func (p *PONA) merge(r cluster.Record) {
	<-p.opened
	var b callback.Binding
	switch {
	case r.Kind == receiptKind:
		p.notices.Settle(notify.Receipt(r.Key), r.Expires)
	case r.Kind == nodeKind:
		p.mergeNode(r)
	case r.Kind == store.HeadKind, r.Kind == store.PieceKind:
		p.receiveAlertRecord(r)
	case r.Kind == bindingKind && json.Unmarshal(r.Value, &b) == nil:
		if ours, err := p.bindings.byConnection(b.Connection); err == nil && versionOf(ours).Compare(versionOf(b)) >= 0 || !p.bindings.put(b) {
			return
		}
		p.index(b)
		p.withPeer(b.Connection, func(peer *peer, now time.Time) { peer.yield(now, b) })
	}
}

func (p *PONA) withPeer(id chain.ConnectionID, f func(*peer, time.Time)) {
	if peer := p.inMemory(id); peer != nil {
		peer.act(func(now time.Time) {
			if !peer.stopped {
				f(peer, now)
			}
		})
	}
}

// yield gives way to a PONA that has heard from the terminal since we did.
func (p *peer) yield(now time.Time, theirs callback.Binding) {
	if p.holds && p.term > theirs.Term { // we have claimed it again meanwhile
		p.save()
		return
	}
	// Until we had the lock, the peer may have saved its older term over theirs.
	p.pona.bindings.put(theirs)
	p.pona.index(theirs)
	c, taken := p.call, keptIn(theirs).Call
	switch {
	case p.sought() && (!theirs.Engaged || theirs.Term == p.term):
		p.term, p.stamp, p.holds = theirs.Term, theirs.Stamp, false // until the terminal answers us
		return
	case c != nil && !theirs.Engaged && !c.pickup.doubted && now.Sub(p.conn.Heard()) < time.Second: // their clock is ahead
		p.term = theirs.Term
		p.claim(now)
		return
	}
	if p.holds = false; c != nil {
		p.pona.health.count(callYielded)
		c.released = taken != nil && taken.SIP.Dialog.CallID == c.dialogID()
		p.end(c, connection.Busy, false)
	}
	p.drop()
}

// dialogID is the Call-ID, if the call has been answered.
func (c *call) dialogID() string {
	if inherited := c.peer.inherited; c.sip == nil && inherited != nil {
		return inherited.SIP.Dialog.CallID
	} else if c.sip == nil {
		return ""
	}
	return c.sip.Dialog().CallID
}

func about(id chain.ConnectionID, text string) []byte {
	return append(binary.BigEndian.AppendUint64(nil, uint64(id)), text...)
}

func (p *PONA) want(id chain.ConnectionID, page bool) {
	if page {
		p.cluster.Broadcast(pageTopic, about(id, ""))
	} else {
		p.cluster.Broadcast(wantTopic, about(id, ""))
	}
}

// unknown refuses a callback that we have no binding for. A 404 is final, so it needs us to know all that the others do.
func (p *PONA) unknown() sip.Refusal {
	if s := p.cluster.Status(); s != nil && (s.JetStream != cluster.Ready || !p.cluster.Whole()) {
		return sip.TryAnother
	}
	return sip.NotFound
}

// askHolder puts a question to the PONA that has a call on a connection, if there is one and it answers.
func (p *PONA) askHolder(b callback.Binding, topic cluster.Topic, text string, patience time.Duration) (why sip.Refusal, answered bool) {
	if !b.Engaged || b.Holder == p.self || !p.cluster.Alive(b.Holder) {
		return 0, false
	}
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	reply, err := p.cluster.Ask(ctx, b.Holder, topic, about(b.Connection, text))
	if err != nil || len(reply) < 2 {
		return 0, false
	}
	return sip.Refusal(binary.BigEndian.Uint16(reply)), true
}

func (p *PONA) receiveFromPONA(from chain.MAC, topic cluster.Topic, payload []byte) (reply []byte) {
	if <-p.opened; topic == frameTopic {
		p.takeTunnelled(payload)
		return nil
	} else if len(payload) < 8 {
		return nil
	}
	var why sip.Refusal
	switch id := chain.ConnectionID(binary.BigEndian.Uint64(payload)); topic {
	case wantTopic, pageTopic:
		p.wantedBy(from, id, topic == pageTopic)
		return nil
	case yieldTopic:
		p.withPeer(id, func(peer *peer, now time.Time) { why = peer.makeWay(now) })
	case textTopic:
		why = p.find(id).deliver(string(payload[8:]))
	default:
		return nil
	}
	return binary.BigEndian.AppendUint16(nil, uint16(why))
}

func (p *PONA) wantedBy(node chain.MAC, id chain.ConnectionID, page bool) {
	p.elsewhere.want(time.Now(), id, node)
	p.withPeer(id, func(peer *peer, _ time.Time) {
		if peer.call == nil && peer.waiting == nil && !peer.sought() {
			peer.drop()
		}
	})
	var keys connection.Keys
	if b, err := p.bindings.byConnection(id); page && err == nil && keys.UnmarshalBinary(b.Keys) == nil {
		p.node.Page(keys)
	}
}
