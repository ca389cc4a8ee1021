package topology

import (
	"crypto/sha256"
	"encoding/binary"
	"slices"
	"time"

	"github.com/emsvc/emsvc/internal/plane/link"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
)

// Hellos carry a digest of the revocations that their sender knows. While a neighbour's digest differs from ours, we
// send it our list in batches, newest first, and it does the same. So a stable site sends no revocations, and a node
// that was offline catches up.
const revocationInterval = 50 * time.Millisecond

type revocations struct {
	list    []sitekey.Revocation // oldest first; never changed once shared
	revoked sitekey.Revoked
	digest  uint64
}

// revocationCursor records how much of the list has been sent to a neighbour.
type revocationCursor struct {
	digest uint64 // of the list
	sent   int
	next   time.Time
}

// Revoked returns the revoked keys. The returned map is never modified.
func (r *Router) Revoked() sitekey.Revoked { return r.revocations.revoked }

// Revoke adds revocations that the caller has verified, and stops trusting the neighbours that they name.
func (r *Router) Revoke(added ...sitekey.Revocation) {
	known := &r.revocations
	added = slices.DeleteFunc(slices.Clone(added), func(n sitekey.Revocation) bool { return known.revoked.Has(n.Node, n.KeyNumber) })
	if len(added) == 0 {
		return
	}
	revoked := known.revoked.With(added...)
	if len(revoked) > sitekey.MaxRevocations {
		return
	}
	known.revoked, known.digest = revoked, 0
	known.list = slices.DeleteFunc(slices.Concat(known.list, added), func(n sitekey.Revocation) bool { return n.KeyNumber < revoked[n.Node] })
	for node, number := range revoked {
		sum := sha256.Sum256(append(node[:], number))
		known.digest ^= binary.BigEndian.Uint64(sum[:])
	}
	for _, n := range r.neighbours {
		// A neighbour that is trusted from before a restart has shown no certificate, so it must authenticate again.
		if n.trusted && slices.ContainsFunc(added, func(one sitekey.Revocation) bool { return one.Node == n.proved.Node }) &&
			revoked.Has(n.proved.Node, n.proved.KeyNumber) {
			r.distrust(n)
		}
		if certificate := n.pendingAuth.hello.Voucher.Certificate; revoked.Has(certificate.Node, certificate.KeyNumber) {
			n.pendingAuth = pendingAuth{}
		}
	}
}

func (r *Router) receiveRevocations(p *port, from Peer, received link.Revocations) {
	n, credentials := r.find(from), r.config.Credentials
	if credentials == nil {
		return
	}
	var verified []sitekey.Revocation
	for _, revocation := range received {
		if r.revocations.revoked.Has(revocation.Node, revocation.KeyNumber) || (n == nil || !n.authenticated) && !r.allowSignature(p) {
			continue
		}
		if !revocation.IssuedBy(credentials.Site.Signing) {
			r.Counts.FalseRevocation++
			break
		}
		verified = append(verified, revocation)
	}
	r.Revoke(verified...)
}

// sendRevocations sends the next batch to each authenticated neighbour whose digest differs from ours.
func (r *Router) sendRevocations() {
	known := r.revocations
	for _, n := range r.neighbours {
		if len(known.list) == 0 || !n.authenticated || !r.sendsHellos(n) || n.hello.Revocations == known.digest {
			continue
		}
		cursor := &n.revocationCursor
		if cursor.digest != known.digest {
			*cursor = revocationCursor{digest: known.digest}
		}
		if r.now.Before(cursor.next) {
			continue
		}
		end := len(known.list) - cursor.sent
		batch := known.list[max(0, end-link.MaxRevocations):end]
		r.send(n.peer, 0, link.Revocations(batch))
		cursor.sent += len(batch)
		cursor.next = r.now.Add(revocationInterval)
		if cursor.sent == len(known.list) {
			cursor.sent, cursor.next = 0, r.now.Add(helloInterval)
		}
	}
}
