// Package flood distributes public alerts from the PONAs to every node and terminal. It does no I/O
// and reads no clock: frames and ticks go in, and frames and changes come out.
//
// Each PONA signs a manifest that lists its alerts by their digests. Nodes announce in notices which manifests and
// alerts they have, and their neighbours ask for the pieces that they lack. Nothing is pushed, and no source needs to
// be trusted, because the signature and the digests verify everything that is fetched.
//
// A [Node] or a [Listener] must be used by one goroutine at a time.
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
	manifestPurpose sitekey.Purpose = "manifest"

	maxWithdrawn = 256
	maxManifest  = 16 << 10
	// lease is how long an alert without an expiry lasts after its PONA last signed a manifest that lists it.
	lease = 24 * time.Hour
)

var errInvalidManifest = errors.New("the manifest is malformed, or not signed by its site")

// key is a hash of an alert's ID, and so is the same at every PONA.
type key [16]byte

func keyOf(id string) key {
	sum := sha256.Sum256([]byte(id))
	return key(sum[:])
}

// entry is one alert in a manifest. Its times are Unix milliseconds by the PONA's clock.
type entry struct {
	Key                key
	File               link.File
	Effective, Expires int64 // 0 for none
}

type header struct {
	Site sitekey.Key
	// Endorsements are signatures of Site by the current sealing key and by the previous one, for terminals that pin either.
	Endorsements [2]sitekey.Signature
	Origin       chain.MAC
	Serial       uint64 // increases with each manifest of an origin
	Issued       int64
}

// manifest is one PONA's signed list of alerts. Nodes pass it on unchanged.
type manifest struct {
	header
	entries []entry
	// withdrawn alerts are cancelled, even if another PONA still lists them. The oldest come first.
	withdrawn []key
	uri       string // the base URI at which the PONA serves the documents, if it does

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
			panic(err) // This happens only if a field has no fixed size.
		}
	}
	write(binary.Write(&b, binary.BigEndian, m.header))
	write(binary.Write(&b, binary.BigEndian, lengths{uint16(len(m.entries)), uint16(len(m.withdrawn)), uint8(len(m.uri))}))
	write(binary.Write(&b, binary.BigEndian, m.entries))
	write(binary.Write(&b, binary.BigEndian, m.withdrawn))
	b.WriteString(m.uri)
	signature := signer.Sign(manifestPurpose, b.Bytes())
	m.encoded = append(b.Bytes(), signature[:]...)
	m.file = link.FileOf(m.encoded)
}

// openManifest decodes a manifest, and verifies that the site that it names has signed it.
func openManifest(encoded []byte) (*manifest, error) {
	m := &manifest{encoded: encoded, file: link.FileOf(encoded)}
	signed := encoded[:max(len(encoded)-len(sitekey.Signature{}), 0)]
	in, n := bytes.NewReader(signed), lengths{}
	if binary.Read(in, binary.BigEndian, &m.header) != nil || binary.Read(in, binary.BigEndian, &n) != nil ||
		n.Entries > bulletin.MaxActive || n.Withdrawn > maxWithdrawn {
		return nil, errInvalidManifest
	}
	m.entries, m.withdrawn = make([]entry, n.Entries), make([]key, n.Withdrawn)
	uri := make([]byte, n.URI)
	if binary.Read(in, binary.BigEndian, m.entries) != nil || binary.Read(in, binary.BigEndian, m.withdrawn) != nil ||
		binary.Read(in, binary.BigEndian, uri) != nil || !m.Site.Verifies(manifestPurpose, signed, sitekey.Signature(encoded[len(signed):])) {
		return nil, errInvalidManifest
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
