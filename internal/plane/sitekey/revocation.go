package sitekey

import (
	"maps"

	"github.com/emsvc/emsvc/chain"
)

const purposeRevocation Purpose = "revocation"

// MaxRevocations is how many nodes of a site can have a key that is revoked or replaced.
const MaxRevocations = 8192

// Revocation is the site's signed statement that a node's keys, up to and including a number, are revoked. It cannot be
// undone, so lists from any source can be merged in any order.
type Revocation struct {
	Node      chain.MAC `json:"node"`
	KeyNumber uint8     `json:"key_number"`
	Signature Signature `json:"signature"`
}

func (r Revocation) signed() []byte { return append(r.Node[:], r.KeyNumber) }

// IssuedBy reports whether the site with this signing key made the revocation.
func (r Revocation) IssuedBy(signing Key) bool {
	return signing.Verifies(purposeRevocation, r.signed(), r.Signature)
}

// Revoke issues a revocation of a node's keys, up to and including a number.
func (s *Secret) Revoke(node chain.MAC, number uint8) Revocation {
	r := Revocation{Node: node, KeyNumber: number}
	r.Signature = s.Sign(purposeRevocation, r.signed())
	return r
}

// Revoked maps a node to its highest revoked key number. It is never modified once shared.
type Revoked map[chain.MAC]uint8

// Has reports whether a key is revoked.
func (r Revoked) Has(node chain.MAC, number uint8) bool { return number <= r[node] }

// With returns a copy of r with more revocations added.
func (r Revoked) With(more ...Revocation) Revoked {
	all := make(Revoked, len(r)+len(more))
	maps.Copy(all, r)
	for _, revocation := range more {
		all[revocation.Node] = max(all[revocation.Node], revocation.KeyNumber)
	}
	return all
}
