// Package flood brings alerts from the PONAs to every node and terminal. It has no
// sockets and no clock: frames and ticks go in, and frames and changes come out.
//
// Each PONA signs a manifest that names its alerts by their digests. Nodes say which
// manifests and alerts they have, and their neighbours ask for what they lack, so
// nothing is pushed and nothing that is fetched needs a trusted source.
package flood

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/alerting/bulletin"
	"github.com/emsvc/emsvc/internal/plane/link"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
)

const (
	listing sitekey.Purpose = "manifest"

	maxWithdrawn = 256
	maxManifest  = 16 << 10
	// lease ends an alert without an expiry once its PONA has stopped signing for it.
	lease = 24 * time.Hour
)

var errFalseManifest = errors.New("the manifest is malformed, or not signed by its site")

// key stands for an alert's ID, which is the same at every PONA.
type key [16]byte

func keyOf(id string) key {
	sum := sha256.Sum256([]byte(id))
	return key(sum[:])
}

// entry is one alert. Times here are Unix milliseconds by the PONA's clock.
type entry struct {
	Key                key
	File               link.File
	Effective, Expires int64 // 0 for none
}

type heading struct {
	Site sitekey.Key
	// Endorsements of Site by the current sealing key and the one before are for terminals that pin one.
	Endorsements [2]sitekey.Signature
	Origin       chain.MAC
	Serial       uint64 // only grows
	Issued       int64
}

// manifest is all that one PONA has to say. Nodes pass it on unchanged.
type manifest struct {
	heading
	entries []entry
	// withdrawn are void whichever PONA lists them. The oldest come first.
	withdrawn []key
	uri       string // under which the PONA serves the documents, if it does

	encoded []byte
	file    link.File
}

type lengths struct {
	Entries, Withdrawn uint16
	URI                uint8
}

func (m *manifest) sign(signer sitekey.Signer) {
	var b bytes.Buffer
	write := func(err error) {
		if err != nil {
			panic(err) // a part is not of fixed size
		}
	}
	write(binary.Write(&b, binary.BigEndian, m.heading))
	write(binary.Write(&b, binary.BigEndian, lengths{uint16(len(m.entries)), uint16(len(m.withdrawn)), uint8(len(m.uri))}))
	write(binary.Write(&b, binary.BigEndian, m.entries))
	write(binary.Write(&b, binary.BigEndian, m.withdrawn))
	b.WriteString(m.uri)
	signature := signer.Sign(listing, b.Bytes())
	m.encoded = append(b.Bytes(), signature[:]...)
	m.file = link.FileOf(m.encoded)
}

// openManifest checks that the site which a manifest names has signed it.
func openManifest(encoded []byte) (*manifest, error) {
	m := &manifest{encoded: encoded, file: link.FileOf(encoded)}
	signed := encoded[:max(len(encoded)-len(sitekey.Signature{}), 0)]
	in, n := bytes.NewReader(signed), lengths{}
	if binary.Read(in, binary.BigEndian, &m.heading) != nil || binary.Read(in, binary.BigEndian, &n) != nil ||
		n.Entries > bulletin.MaxActive || n.Withdrawn > maxWithdrawn {
		return nil, errFalseManifest
	}
	m.entries, m.withdrawn = make([]entry, n.Entries), make([]key, n.Withdrawn)
	uri := make([]byte, n.URI)
	if binary.Read(in, binary.BigEndian, m.entries) != nil || binary.Read(in, binary.BigEndian, m.withdrawn) != nil ||
		binary.Read(in, binary.BigEndian, uri) != nil || !m.Site.Verifies(listing, signed, sitekey.Signature(encoded[len(signed):])) {
		return nil, errFalseManifest
	}
	m.uri = string(uri)
	return m, nil
}

func (m *manifest) endorsedBy(sealing sitekey.Key) bool {
	return sealing.Endorses(m.Site, m.Endorsements[0]) || sealing.Endorses(m.Site, m.Endorsements[1])
}

func (m *manifest) end(e entry) int64 { return cmp.Or(e.Expires, m.Issued+lease.Milliseconds()) }

func (m *manifest) expired(e entry, clock int64) bool { return clock >= m.end(e) }

func milliseconds(t time.Time) int64 {
	if t.IsZero() {
		return 0
	}
	return t.UnixMilli()
}

func timeOf(milliseconds int64) time.Time {
	if milliseconds == 0 {
		return time.Time{}
	}
	return time.UnixMilli(milliseconds)
}
