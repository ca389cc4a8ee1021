package link

import (
	"cmp"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
)

const purposePage sitekey.Purpose = "page"

// PageTags is the number of tags in every page, however many terminals are being paged.
const PageTags = 48

// Page asks each terminal that finds its tag in it to contact the PONA. Relays forward it unchanged.
type Page struct {
	Origin chain.MAC
	// Sequence and Counter are the high and low half of a number that only increases. Sequence comes from the PONA's
	// disk and Counter from its clock, so the number still increases if one of them fails.
	Sequence  uint64
	Counter   uint64
	Tags      [PageTags][8]byte // unused ones are random
	Signature sitekey.Signature
}

// Nonce returns the input from which the tags are derived. It is unique to the page.
func (p Page) Nonce() []byte { return put(put(put(nil, p.Origin), p.Sequence), p.Counter) }

// Compare orders the pages of one origin, oldest first.
func (p Page) Compare(q Page) int {
	return cmp.Or(cmp.Compare(p.Sequence, q.Sequence), cmp.Compare(p.Counter, q.Counter))
}

func (p Page) signed() []byte { return put(p.Nonce(), p.Tags) }

// Sign signs the page with the site's key.
func (p *Page) Sign(signer sitekey.Signer) { p.Signature = signer.Sign(purposePage, p.signed()) }

// IssuedBy reports whether a PONA of the site with that signing key made the page.
func (p Page) IssuedBy(signing sitekey.Key) bool {
	return signing.Verifies(purposePage, p.signed(), p.Signature)
}

// Encode implements [Message].
func (p Page) Encode() []byte { return put([]byte{typePage}, p) }
