package dissect

import (
	"encoding/hex"
	"encoding/json"
	"fmt"
	"slices"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/plane/link"
)

// Field is a part of a payload. In the Wireshark dissector it is "emsvc." and its name.
type Field struct {
	Name string
	// Value is text, because JSON numbers cannot hold 64 bits. The values of a repeated field are joined with commas.
	Value string
}

// Fields lists a payload's fields in wire order.
type Fields []Field

// MarshalJSON writes an object.
func (all Fields) MarshalJSON() ([]byte, error) {
	object := make(map[string]string, len(all))
	for _, f := range all {
		object[f.Name] = f.Value
	}
	return json.Marshal(object)
}

// Get returns a field's value, or "".
func (all Fields) Get(name string) string {
	if at := all.index(name); at >= 0 {
		return all[at].Value
	}
	return ""
}

func (all Fields) index(name string) int {
	return slices.IndexFunc(all, func(f Field) bool { return f.Name == name })
}

func (d *Frame) text(name, value string) {
	if at := d.Fields.index(name); at >= 0 {
		d.Fields[at].Value += "," + value
	} else {
		d.Fields = append(d.Fields, Field{name, value})
	}
}

func (d *Frame) number(name string, n uint64)  { d.text(name, fmt.Sprint(n)) }
func (d *Frame) flag(name string, is bool)     { d.text(name, fmt.Sprint(is)) }
func (d *Frame) mac(name string, m chain.MAC)  { d.text(name, m.String()) }
func (d *Frame) bytes(name string, b []byte)   { d.text(name, hex.EncodeToString(b)) }
func (d *Frame) opaque(name string, id uint64) { d.text(name, fmt.Sprintf("%016x", id)) }

var (
	sealedTypes = []string{1: "set-up", "sealed", "unknown"}
	linkTypes   = []string{1: "solicit", "offer", "probe", "hello", "challenge", "proof", "request", "revocations", "page", "notice", "ask", "cookie", "piece"}
)

// name sets the message's name from the payload type, and reports whether the type is known.
func (d *Frame) name(types []string, payload []byte) (known bool) {
	known = payload[0] > 0 && int(payload[0]) < len(types)
	if known {
		d.Message = types[payload[0]]
	} else {
		d.Malformed = fmt.Sprintf("payload type %d is unknown", payload[0])
	}
	return known
}

func (d *Frame) readSealed(f chain.Frame) {
	if !d.name(sealedTypes, f.Payload) {
		return
	}
	c, err := connection.ReadClear(f.Payload)
	switch {
	case err != nil:
		d.truncated()
		return
	case c.Unknown && f.Kind == chain.Up:
		d.Malformed = "only a PONA sends unknown"
		return
	case c.Unknown:
		return
	}
	d.number("site_key_number", uint64(c.SiteKeyNumber))
	if c.SetUp {
		d.bytes("enc", c.Encapsulated[:])
		d.mac("node", c.Handover.Node)
		d.number("port", uint64(c.Handover.Port))
		d.checkSetUp(f, c)
	}
	d.opaque("epoch", c.Epoch)
	d.number("counter", uint64(c.Counter))
	d.number("sealed_bytes", uint64(len(c.Ciphertext)))
}

func (d *Frame) checkSetUp(f chain.Frame, c connection.Clear) {
	if f.Kind == chain.Down {
		d.Malformed = "a set-up cannot go down"
	} else if (connection.Keys{Encapsulated: c.Encapsulated}).ID() != f.Connection {
		d.Malformed = "its connection id is not the start of enc"
	} else if n := len(d.Hops); n > 0 && c.Handover != (connection.Handover{Node: d.Hops[n-1].Node, Port: d.Hops[n-1].Port}) {
		d.Malformed = "its handover is not the node and port of the oldest hop"
	}
}

func (d *Frame) truncated() {
	d.Malformed = fmt.Sprintf("%d bytes are too few for this %s", d.Length, d.Message)
}

func (d *Frame) readLink(f chain.Frame) {
	if !d.name(linkTypes, f.Payload) {
		return
	}
	switch message, err := link.Decode(f.Payload); {
	case len(f.Chain) > 0:
		d.Malformed = "a link frame cannot have hops"
	case err != nil:
		d.explainMalformed(f.Payload)
	case len(f.Payload) < len(message.Encode()) && (d.Message == "solicit" || d.Message == "probe"):
		// The datapath ignores a solicitation or probe that is shorter than an offer.
		d.truncated()
	default:
		d.readMessage(message)
	}
}

// explainMalformed records why a link message of a known type does not decode.
func (d *Frame) explainMalformed(payload []byte) {
	const askCountAt, longestHello, voucherSize, hasVoucherAt = 45, 361, 167, 46
	d.truncated()
	switch {
	case d.Message == "revocations" && len(payload) > 1 && payload[1] > link.MaxRevocations:
		d.Malformed = fmt.Sprintf("%d revocations are more than %d", payload[1], link.MaxRevocations)
	case d.Message == "ask" && len(payload) > askCountAt && payload[askCountAt] > link.MaxAsked:
		d.Malformed = fmt.Sprintf("%d pieces are more than %d", payload[askCountAt], link.MaxAsked)
	case d.Message == "hello" && (len(payload) >= longestHello || len(payload) >= longestHello-voucherSize && payload[hasVoucherAt] == 0):
		d.Malformed = "its advert and its announcement name different origins or sequences"
	}
}

func (d *Frame) readMessage(message link.Message) {
	switch m := message.(type) {
	case link.Offer:
		d.number("rank", uint64(m.Rank))
		d.mac("node", m.Node)
		d.number("port", uint64(m.Port))
		d.number("site_key_number", uint64(m.SiteKey.Number))
		d.bytes("site_key", m.SiteKey.Key[:])
	case link.Hello:
		d.readHello(m)
	case link.Challenge:
		d.bytes("nonce", m.Nonce[:])
	case link.Proof:
		d.number("counter", uint64(m.Counter))
	case link.Request:
		d.flag("exceed", m.Exceed)
		d.readAnnouncement(m.Announcement)
	case link.Revocations:
		d.number("count", uint64(len(m)))
		for _, r := range m {
			d.mac("node", r.Node)
			d.number("key_number", uint64(r.KeyNumber))
		}
	case link.Page:
		d.mac("origin", m.Origin)
		d.number("sequence", m.Sequence)
		d.number("page_counter", m.Counter)
	case link.Notice:
		d.number("change_counter", uint64(m.Counter))
		d.flag("serving", m.Serving)
		d.number("rate", uint64(m.Rate))
		d.bytes("signing_key", m.Site[:])
		d.mac("origin", m.Origin)
		d.number("serial", m.Serial)
		d.readFile(m.Manifest)
		d.text("clock", fmt.Sprint(m.Clock))
		d.opaque("held", m.Held)
		d.opaque("active", m.Active)
	case link.Ask:
		d.bytes("cookie", m.Cookie[:])
		d.readFile(m.File)
		d.number("count", uint64(len(m.Pieces)))
		for _, piece := range m.Pieces {
			d.number("piece", uint64(piece))
		}
	case link.Cookie:
		d.bytes("cookie", m[:])
	case link.Piece:
		d.number("piece", uint64(m.Index))
		d.number("piece_bytes", uint64(len(m.Data)))
	}
}

func (d *Frame) readFile(f link.File) {
	d.bytes("file", f.Digest[:])
	d.number("file_size", uint64(f.Size))
}

func (d *Frame) readHello(h link.Hello) {
	d.mac("node", h.Node)
	d.opaque("session", h.Session)
	d.number("counter", uint64(h.Counter))
	d.number("rank", uint64(h.Rank))
	d.number("metric", uint64(h.Metric))
	d.flag("trusted", h.Trusted)
	d.flag("draining", h.Draining)
	d.mac("origin", h.Origin)
	d.number("sequence", h.Sequence)
	d.opaque("revocations", h.Revocations)
	if c := h.Voucher.Certificate; h.Voucher != (link.Voucher{}) {
		d.mac("certificate.node", c.Node)
		d.number("key_number", uint64(c.KeyNumber))
		d.bytes("identity_key", c.Identity[:])
	}
	if h.Routes() {
		d.readAnnouncement(h.Announcement)
	}
}

func (d *Frame) readAnnouncement(a link.Announcement) {
	d.mac("announcement.origin", a.Origin)
	d.number("announcement.sequence", a.Sequence)
	d.number("beat", uint64(a.Beat))
	d.bytes("signing_key", a.Site.Signing[:])
	d.number("site_key_number", uint64(a.Site.Sealing.Number))
	d.bytes("site_key", a.Site.Sealing.Key[:])
}
