package link

import (
	"cmp"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
)

const (
	announcing sitekey.Purpose = "announcement"
	greeting   sitekey.Purpose = "hello"
)

// Announcement is a PONA's signed word that it is there. Relays pass it on unchanged.
type Announcement struct {
	Origin    chain.MAC
	Sequence  uint64 // shared by the site's PONAs; grows on request
	Beat      uint32 // grows with time, to show that the PONA still lives
	Site      sitekey.Public
	Signature sitekey.Signature
}

func (a Announcement) signed() []byte {
	b := put(nil, a)
	return b[:len(b)-len(a.Signature)]
}

// Sign signs the announcement with the site's key.
func (a *Announcement) Sign(signer sitekey.Signer) { a.Signature = signer.Sign(announcing, a.signed()) }

// Genuine reports whether the site that the announcement names made it.
func (a Announcement) Genuine() bool {
	return a.Site.Signing.Verifies(announcing, a.signed(), a.Signature)
}

// Compare orders the announcements of one origin, oldest first.
func (a Announcement) Compare(b Announcement) int {
	return cmp.Or(cmp.Compare(a.Sequence, b.Sequence), cmp.Compare(a.Beat, b.Beat))
}

// Unreachable is the metric of a node that offers no route.
const Unreachable = 0xFFFF

// Advert is what a node says of itself and its way up.
type Advert struct {
	Node     chain.MAC
	Session  uint64 // random for each start of the daemon
	Counter  uint32 // grows whenever the rest changes
	Rank     uint8
	Metric   uint16
	Trusted  bool // every link from here to the PONA is authenticated
	Draining bool // the PONA would have relays use another
	Origin   chain.MAC
	Sequence uint64
	// Revocations is a digest of those that the node knows.
	Revocations uint64
}

// Hello is how nodes find each other.
type Hello struct {
	Advert
	Voucher      Voucher      // zero from a node without keys
	Announcement Announcement // zero if the metric is Unreachable
}

// Voucher ties an advert to an enrolled node. It leaves out the announcement's
// beat, so that a steady node signs nothing and its neighbours verify nothing.
type Voucher struct {
	Certificate sitekey.Certificate
	Signature   sitekey.Signature
}

// Sign vouches for the advert.
func (h *Hello) Sign(certificate sitekey.Certificate, identity sitekey.Signer) {
	h.Voucher = Voucher{certificate, identity.Sign(greeting, put(nil, h.Advert))}
}

// Signed reports whether the certificate's holder made the advert.
func (h Hello) Signed() bool {
	certificate := h.Voucher.Certificate
	return certificate.Node == h.Node && certificate.Identity.Verifies(greeting, put(nil, h.Advert), h.Voucher.Signature)
}

// Routes reports whether the sender offers a way up.
func (h Hello) Routes() bool { return h.Metric != Unreachable }

// Encode implements [Message].
func (h Hello) Encode() []byte {
	vouched := h.Voucher != Voucher{}
	b := put(put([]byte{typeHello}, h.Advert), vouched)
	if vouched {
		b = put(b, h.Voucher)
	}
	if h.Routes() {
		b = put(b, h.Announcement)
	}
	return b
}

func decodeHello(b []byte) (h Hello, err error) {
	if h.Advert, err = take[Advert](&b); err != nil {
		return h, err
	}
	vouched, err := take[bool](&b)
	if vouched {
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
