package link

import (
	"cmp"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
)

const (
	purposeAnnouncement sitekey.Purpose = "announcement"
	purposeHello        sitekey.Purpose = "hello"
)

// Announcement is a PONA's signed heartbeat. Relays forward it unchanged.
type Announcement struct {
	Origin    chain.MAC
	Sequence  uint64 // shared by the site's PONAs; a [Request] increases it
	Beat      uint32 // increases with time, to show that the PONA is running
	Site      sitekey.Public
	Signature sitekey.Signature
}

func (a Announcement) signed() []byte {
	b := put(nil, a)
	return b[:len(b)-len(a.Signature)]
}

// Sign signs the announcement with the site's key.
func (a *Announcement) Sign(signer sitekey.Signer) {
	a.Signature = signer.Sign(purposeAnnouncement, a.signed())
}

// Genuine reports whether the announcement is signed by the site that it names.
func (a Announcement) Genuine() bool {
	return a.Site.Signing.Verifies(purposeAnnouncement, a.signed(), a.Signature)
}

// Compare orders the announcements of one origin, oldest first.
func (a Announcement) Compare(b Announcement) int {
	return cmp.Or(cmp.Compare(a.Sequence, b.Sequence), cmp.Compare(a.Beat, b.Beat))
}

// Unreachable is the metric of a node that offers no route.
const Unreachable = 0xFFFF

// Advert describes a node and its route to a PONA.
type Advert struct {
	Node     chain.MAC
	Session  uint64 // random for each start of the daemon
	Counter  uint32 // increases whenever another field changes
	Rank     uint8
	Metric   uint16
	Trusted  bool // every link from here to the PONA is authenticated
	Draining bool // the PONA asks relays to use another PONA
	Origin   chain.MAC
	Sequence uint64
	// Revocations is a digest of the key revocations that the node knows.
	Revocations uint64
}

// Hello is the periodic multicast by which nodes discover their neighbours and exchange routes.
type Hello struct {
	Advert
	Voucher      Voucher      // zero from a node without keys
	Announcement Announcement // zero if the metric is Unreachable
}

// Voucher is an enrolled node's certificate and its signature of an advert. The signature omits the announcement's
// heartbeat, so that nothing has to be signed or verified while the route is stable.
type Voucher struct {
	Certificate sitekey.Certificate
	Signature   sitekey.Signature
}

// Sign signs the advert and attaches the certificate.
func (h *Hello) Sign(certificate sitekey.Certificate, identity sitekey.Signer) {
	h.Voucher = Voucher{certificate, identity.Sign(purposeHello, put(nil, h.Advert))}
}

// Signed reports whether the holder of the attached certificate signed the advert. It does not verify the certificate.
func (h Hello) Signed() bool {
	certificate := h.Voucher.Certificate
	return certificate.Node == h.Node && certificate.Identity.Verifies(purposeHello, put(nil, h.Advert), h.Voucher.Signature)
}

// Routes reports whether the sender offers a route to a PONA.
func (h Hello) Routes() bool { return h.Metric != Unreachable }

// Encode implements [Message].
func (h Hello) Encode() []byte {
	hasVoucher := h.Voucher != Voucher{}
	b := put(put([]byte{typeHello}, h.Advert), hasVoucher)
	if hasVoucher {
		b = put(b, h.Voucher)
	}
	if h.Routes() {
		b = put(b, h.Announcement)
	}
	return b
}

func decodeHello(b []byte) (h Hello, err error) {
	h.Advert, err = take[Advert](&b)
	if err != nil {
		return h, err
	}
	hasVoucher, err := take[bool](&b)
	if hasVoucher {
		h.Voucher, err = take[Voucher](&b)
	}
	if err != nil || !h.Routes() {
		return h, err
	}
	h.Announcement, err = take[Announcement](&b)
	if err != nil || h.Announcement.Origin != h.Origin || h.Announcement.Sequence != h.Sequence {
		return h, ErrMalformed
	}
	return h, nil
}
