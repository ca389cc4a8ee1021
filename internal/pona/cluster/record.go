package cluster

import (
	"bytes"
	"cmp"
	"time"

	"github.com/emsvc/emsvc/chain"
)

// Kind says which store a record belongs in.
type Kind string

// Version orders the writes to one key.
type Version struct {
	Term, Stamp int64
	Node        chain.MAC
}

// Compare orders by term, then stamp, then node.
func (v Version) Compare(other Version) int {
	return cmp.Or(cmp.Compare(v.Term, other.Term), cmp.Compare(v.Stamp, other.Stamp), bytes.Compare(v.Node[:], other.Node[:]))
}

// Record is one entry of a replicated map in which the highest version wins. An expired record is never merged, and is purged
// without a marker. A record that stands for a deletion must therefore last as long as the record that it deletes.
type Record struct {
	Kind    Kind
	Key     string
	Version Version
	Expires time.Time // zero for never
	Value   []byte
}

func (r Record) expired() bool { return r.expiredAt(time.Now()) }

func (r Record) expiredAt(now time.Time) bool { return !r.Expires.IsZero() && now.After(r.Expires) }

func (r Record) encode() []byte {
	b := appendText(appendText(nil, string(r.Kind)), r.Key)
	b = appendNumbers(b, uint64(r.Version.Term), uint64(r.Version.Stamp), uint64(r.Expires.Unix()), uint64(r.Expires.Nanosecond()))
	return append(append(b, r.Version.Node[:]...), r.Value...)
}

func decodeRecord(b []byte) (Record, error) {
	r := reader{rest: b}
	record := Record{Kind: Kind(r.text()), Key: r.text(), Version: Version{Term: int64(r.number()), Stamp: int64(r.number())}}
	if expires := time.Unix(int64(r.number()), int64(r.number())); !expires.IsZero() {
		record.Expires = expires
	}
	record.Version.Node = r.mac()
	record.Value = r.rest
	return record, r.err
}
