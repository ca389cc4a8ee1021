package topology

import (
	"crypto/sha256"
	"encoding/binary"
	"slices"
	"time"

	"github.com/emsvc/emsvc/internal/plane/link"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
)

// Hellos carry a digest of the revocations that their sender knows. While a
// neighbour's differs from ours we recite our list to it, newest first, and it
// does the same. So a steady site sends none, and a node that was away catches up.
const reciteInterval = 50 * time.Millisecond

type revocations struct {
	list    []sitekey.Revocation // oldest first; never changed once shared
	revoked sitekey.Revoked
	digest  uint64
}

// recital is how far a neighbour has been told the list.
type recital struct {
	digest uint64 // of the list
	told   int
	next   time.Time
}

// Revoked returns the keys that are void. The result never changes.
func (r *Router) Revoked() sitekey.Revoked { return r.revocations.revoked }

// Revoke adds revocations that are known to be the site's, and drops the neighbours that they name.
func (r *Router) Revoke(news ...sitekey.Revocation) {
	known := &r.revocations
	news = slices.DeleteFunc(slices.Clone(news), func(n sitekey.Revocation) bool { return known.revoked.Has(n.Node, n.KeyNumber) })
	if len(news) == 0 {
		return
	}
	revoked := known.revoked.With(news...)
	if len(revoked) > sitekey.MaxRevocations {
		return
	}
	known.revoked, known.digest = revoked, 0
	known.list = slices.DeleteFunc(slices.Concat(known.list, news), func(n sitekey.Revocation) bool { return n.KeyNumber < revoked[n.Node] })
	for node, number := range revoked {
		sum := sha256.Sum256(append(node[:], number))
		known.digest ^= binary.BigEndian.Uint64(sum[:])
	}
	for _, n := range r.neighbours {
		// One whose trust was inherited has shown no certificate, and must prove itself again.
		if n.trusted && slices.ContainsFunc(news, func(one sitekey.Revocation) bool { return one.Node == n.proved.Node }) &&
			revoked.Has(n.proved.Node, n.proved.KeyNumber) {
			r.distrust(n)
		}
		if certificate := n.claim.hello.Voucher.Certificate; revoked.Has(certificate.Node, certificate.KeyNumber) {
			n.claim = claim{}
		}
	}
}

func (r *Router) receiveRevocations(p *port, from Peer, told link.Revocations) {
	n, credentials := r.find(from), r.config.Credentials
	if credentials == nil {
		return
	}
	var genuine []sitekey.Revocation
	for _, revocation := range told {
		if r.revocations.revoked.Has(revocation.Node, revocation.KeyNumber) || (n == nil || !n.vouched) && !r.affords(p) {
			continue
		}
		if !revocation.IssuedBy(credentials.Site.Signing) {
			r.Counts.FalseRevocation++
			break
		}
		genuine = append(genuine, revocation)
	}
	r.Revoke(genuine...)
}

func (r *Router) recite() {
	known := r.revocations
	for _, n := range r.neighbours {
		if len(known.list) == 0 || !n.vouched || !r.speaking(n) || n.hello.Revocations == known.digest {
			continue
		}
		told := &n.recital
		if told.digest != known.digest {
			told.digest, told.told, told.next = known.digest, 0, time.Time{}
		}
		if r.now.Before(told.next) {
			continue
		}
		end := len(known.list) - told.told
		batch := known.list[max(0, end-link.MaxRevocations):end]
		r.send(n.peer, 0, link.Revocations(batch))
		if told.told, told.next = told.told+len(batch), r.now.Add(reciteInterval); told.told == len(known.list) {
			told.told, told.next = 0, r.now.Add(helloInterval)
		}
	}
}
