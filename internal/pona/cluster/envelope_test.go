package cluster

import (
	"bytes"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
)

func FuzzEnvelope(f *testing.F) {
	ours, theirs := newKeys(sitekey.NewSecret(sitekey.Key{1})), newKeys(sitekey.NewSecret(sitekey.Key{2}))
	f.Add("", []byte{}, uint(0))
	f.Add("subject", []byte{formatVersion}, uint(9))
	f.Add("subject", theirs.seal("subject", []byte("text")), uint(250))
	f.Add("subject", ours.seal("elsewhere", nil), uint(600))
	f.Fuzz(func(t *testing.T, label string, plain []byte, bit uint) {
		_, _ = ours.open(label, plain)
		envelope := ours.seal(label, plain)
		if opened, err := ours.open(label, envelope); err != nil || !bytes.Equal(opened, plain) || bytes.Equal(envelope, ours.seal(label, plain)) {
			t.Fatal("it must open, and be new each time", err)
		}
		_, moved := ours.open(label+"x", envelope)
		_, foreign := theirs.open(label, envelope)
		_, short := ours.open(label, envelope[:bit%uint(len(envelope))])
		envelope[bit/8%uint(len(envelope))] ^= 1 << (bit % 8)
		if _, changed := ours.open(label, envelope); moved == nil || foreign == nil || short == nil || changed == nil {
			t.Fatal("it opened:", moved, foreign, short, changed)
		}
	})
}

func FuzzContents(f *testing.F) {
	f.Add([]byte{})
	f.Add(bytes.Repeat([]byte{0xff}, 60))
	f.Add(frame{kind: heartbeatFrame, sequence: 1, topic: "topic", payload: make([]byte, 20)}.append(nil))
	f.Add(Record{Kind: "kind", Key: "key", Version: Version{-1, 2, chain.MAC{2}}, Expires: time.Unix(1e10, 5), Value: []byte("value")}.encode())
	f.Fuzz(func(t *testing.T, b []byte) {
		if decoded, err := decodeFrame(b); err == nil {
			newMembers(chain.MAC{2}, 1, time.Time{}).hear(decoded, time.Time{}, func() {})
		}
		if record, err := decodeRecord(b); err == nil {
			if again, err := decodeRecord(record.encode()); err != nil || !cmp.Equal(record, again) {
				t.Fatal(record, again, err)
			}
		}
	})
}
