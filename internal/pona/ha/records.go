package ha

import (
	"encoding/json"
	"slices"
	"time"

	"github.com/emsvc/emsvc/callback"
	"github.com/emsvc/emsvc/internal/pona/cluster"
)

const (
	bindingKind cluster.Kind = "binding"
	receiptKind cluster.Kind = "receipt"
)

// RecordSet is the records of one optional feature.
type RecordSet struct {
	// Name is for the alarm if one of the functions panics. The replication of bindings goes on regardless.
	Name  string
	Kinds []cluster.Kind
	// All returns every record that this PONA has. Merge takes one from any PONA.
	All   func() []cluster.Record
	Merge func(cluster.Record)
}

// Share implements [call.Cluster].
func (m *Member) Share(b callback.Binding) { m.link.Put(bindingRecord(b)) }

func bindingRecord(b callback.Binding) cluster.Record {
	value, _ := json.Marshal(b) // It is plain data.
	version := cluster.Version{Term: b.Term, Stamp: b.Stamp, Node: b.Holder}
	return cluster.Record{Kind: bindingKind, Key: b.Connection.String(), Version: version, Expires: b.Expires, Value: value}
}

// localRecords yields everything that this PONA has to share.
func (m *Member) localRecords(yield func(cluster.Record) bool) {
	<-m.deps.Ready
	for b := range m.components.Bindings.All() {
		if !yield(bindingRecord(b)) {
			return
		}
	}
	records := m.nodeRecords()
	for _, feature := range m.components.Features {
		m.deps.Health.Guard(feature.Name, func() { records = append(records, feature.All()...) })
	}
	for _, r := range records {
		if !yield(r) {
			return
		}
	}
}

// merge takes a record from any PONA. It ignores kinds that only a later release knows.
func (m *Member) merge(r cluster.Record) {
	<-m.deps.Ready
	switch r.Kind {
	case bindingKind:
		m.deps.Health.Guard("a binding from another PONA", func() { m.mergeBinding(r) })
	case nodeKind:
		m.deps.Health.Guard("a node from another PONA", func() { m.mergeNode(r) })
	}
	for _, feature := range m.components.Features {
		if slices.Contains(feature.Kinds, r.Kind) {
			m.deps.Health.Guard(feature.Name, func() { feature.Merge(r) })
		}
	}
}

func (m *Member) mergeBinding(r cluster.Record) {
	var b callback.Binding
	err := json.Unmarshal(r.Value, &b)
	if err != nil {
		return
	}
	isLater := m.components.Bindings.Put(b)
	if isLater {
		m.components.Calls.Yield(b)
	}
}

// Receipts is the notifier's memory of the notices that have been delivered, and until when each is remembered.
type Receipts[R ~string] interface {
	Receipts() map[R]time.Time
	Settle(receipt R, until time.Time)
}

// ReceiptSet replicates the receipts, so that a PONA which takes a call over sends only the notices that are still owed.
func ReceiptSet[R ~string](notifier Receipts[R]) RecordSet {
	all := func() (records []cluster.Record) {
		for receipt, until := range notifier.Receipts() {
			records = append(records, ReceiptRecord(string(receipt), until))
		}
		return records
	}
	merge := func(r cluster.Record) { notifier.Settle(R(r.Key), r.Expires) }
	return RecordSet{Name: "the notifier", Kinds: []cluster.Kind{receiptKind}, All: all, Merge: merge}
}

// ReceiptRecord returns the record that tells the other PONAs of a delivery.
func ReceiptRecord(receipt string, until time.Time) cluster.Record {
	return cluster.Record{Kind: receiptKind, Key: receipt, Version: cluster.Version{Stamp: until.UnixNano()}, Expires: until}
}
