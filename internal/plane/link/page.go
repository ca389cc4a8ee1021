package link

import (
	"cmp"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
)

const paging sitekey.Purpose = "page"

// PageTags is the number of tags in every page, however many terminals are sought.
const PageTags = 48

// Page asks the terminals that find their tag in it to get in touch. Relays pass it on unchanged.
type Page struct {
	Origin chain.MAC
	// Sequence and Counter are the high and low half of one number that only grows.
	// One comes from the PONA's disk and the other from its clock, so that either may fail.
	Sequence  uint64
	Counter   uint64
	Tags      [PageTags][8]byte // unused ones are random
	Signature sitekey.Signature
}

// Nonce is what the tags are derived from. No two pages have the same.
func (p Page) Nonce() []byte { return put(put(put(nil, p.Origin), p.Sequence), p.Counter) }

// Compare orders the pages of one origin, oldest first.
func (p Page) Compare(q Page) int {
	return cmp.Or(cmp.Compare(p.Sequence, q.Sequence), cmp.Compare(p.Counter, q.Counter))
}

func (p Page) signed() []byte { return put(p.Nonce(), p.Tags) }

// Sign signs the page with the site's key.
func (p *Page) Sign(signer sitekey.Signer) { p.Signature = signer.Sign(paging, p.signed()) }

// IssuedBy reports whether a PONA of the site with that signing key made the page.
func (p Page) IssuedBy(signing sitekey.Key) bool {
	return signing.Verifies(paging, p.signed(), p.Signature)
}

// Encode implements [Message].
func (p Page) Encode() []byte { return put([]byte{typePage}, p) }
