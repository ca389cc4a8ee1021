package topology

import (
	"time"

	"github.com/emsvc/emsvc/internal/plane/link"
)

// Neighbour authentication follows RFC 8967, with certificates in place of a shared key. The signature proves who made
// a hello. A challenge proves that this session of that node is on this link. After that, the hello's counter prevents
// replays.

const (
	challengeInterval = 40 * time.Millisecond
	// proofTimeout is how long a neighbour with a certificate has to answer a challenge before it is treated as
	// unauthenticated.
	proofTimeout = time.Second
	// This is the per-port rate limit on signature operations for unauthenticated senders. Signatures are slow on a
	// router.
	signatureBurst, signatureRefill = 400, 10 * time.Millisecond
)

// pendingAuth is a signed hello whose sender has not yet answered our challenge.
type pendingAuth struct {
	hello      link.Hello
	challenge  link.Challenge
	since      time.Time
	challenged time.Time
}

// allowSignature charges one signature operation to the port's rate limit, and reports whether it is allowed.
func (r *Router) allowSignature(p *port) bool {
	return p.signatures.Take(r.now, signatureBurst, signatureRefill)
}

// allowSignatureFrom is allowSignature, except that the uplink and authenticated neighbours are exempt. from may be
// nil.
func (r *Router) allowSignatureFrom(p *port, from *neighbour) bool {
	return from != nil && (from.authenticated || from == r.uplink) || r.allowSignature(p)
}

// admit reports whether a hello may be accepted now. It challenges the sender if that is needed.
func (r *Router) admit(p *port, n *neighbour, hello link.Hello) bool {
	if r.config.Credentials == nil {
		return true
	}
	certificate := hello.Voucher.Certificate
	if hello.Voucher != (link.Voucher{}) && r.revocations.revoked.Has(certificate.Node, certificate.KeyNumber) {
		r.Counts.RevokedHello++
		hello.Voucher = link.Voucher{} // Treat the sender as unauthenticated.
	}
	proven := n.authenticated && hello.Session == n.hello.Session && hello.Voucher.Certificate == n.hello.Voucher.Certificate
	switch {
	case proven && hello.Advert == n.hello.Advert:
		return true
	case proven:
		if !n.signatures.Take(r.now, signatureBurst, signatureRefill) {
			return false
		}
		if hello.Signed() {
			return true
		}
		r.Counts.FalseHello++
		return false
	case hello.Voucher != link.Voucher{}:
		if r.challenge(p, n, hello) && r.now.Sub(n.pendingAuth.since) < proofTimeout {
			return false
		}
	}
	if n.authenticated && r.sendsHellos(n) {
		return false // An unauthenticated hello must not override an authenticated neighbour at the same address.
	}
	n.authenticated = false
	return true
}

// challenge challenges the sender of a hello, and reports whether the hello is signed by a node of our site.
func (r *Router) challenge(p *port, n *neighbour, hello link.Hello) bool {
	if hello.Advert != n.pendingAuth.hello.Advert || hello.Voucher != n.pendingAuth.hello.Voucher {
		if !r.allowSignature(p) {
			return false
		}
		if !hello.Voucher.Certificate.IssuedBy(r.config.Credentials.Site.Signing) || !hello.Signed() {
			r.Counts.FalseHello++
			return false
		}
		if hello.Session != n.pendingAuth.hello.Session {
			n.pendingAuth = pendingAuth{since: r.now}
			_, _ = r.config.Random.Read(n.pendingAuth.challenge.Nonce[:])
		}
	}
	n.pendingAuth.hello = hello
	r.sendChallenge(n)
	return true
}

func (r *Router) sendChallenge(n *neighbour) {
	if r.now.Sub(n.pendingAuth.challenged) >= challengeInterval {
		n.pendingAuth.challenged = r.now
		r.send(n.peer, 0, n.pendingAuth.challenge)
	}
}

// repeatChallenges retransmits unanswered challenges, so that a lost frame costs less than a hello interval.
func (r *Router) repeatChallenges() {
	for _, n := range r.neighbours {
		if r.now.Sub(n.pendingAuth.since) < proofTimeout {
			r.sendChallenge(n)
		}
	}
}

func (r *Router) receiveChallenge(p *port, from Peer, challenge link.Challenge) {
	if r.config.Credentials == nil || !r.allowSignature(p) {
		return
	}
	statement := link.Statement{
		Challenge: challenge, Challenger: from.Address, Prover: p.Address, Session: r.hello.Session, Counter: r.hello.Counter,
	}
	r.send(from, 0, link.Proof{Counter: statement.Counter, Signature: r.identity.Sign(link.Proving, statement.Signed())})
}

func (r *Router) receiveProof(p *port, from Peer, proof link.Proof) {
	n := r.find(from)
	if n == nil || n.pendingAuth.since.IsZero() || !r.allowSignature(p) {
		return
	}
	hello := n.pendingAuth.hello
	statement := link.Statement{
		Challenge: n.pendingAuth.challenge, Challenger: p.Address, Prover: from.Address, Session: hello.Session, Counter: proof.Counter,
	}
	if !hello.Voucher.Certificate.Identity.Verifies(link.Proving, statement.Signed(), proof.Signature) {
		r.Counts.FalseProof++
		return
	}
	r.evict(maxNeighboursPerPort, func(other *neighbour) bool { return other.peer.Port == p.Number && other.trusted && other != n })
	r.trust(n, hello.Voucher.Certificate)
	n.pendingAuth, n.heard = pendingAuth{}, r.now
	// The neighbour offers no route until a hello at least as new as the proof has been accepted.
	n.hello = link.Hello{Voucher: hello.Voucher, Advert: link.Advert{
		Node: hello.Node, Session: hello.Session, Counter: proof.Counter, Rank: link.NoRank, Metric: link.Unreachable,
	}}
	r.accept(p, n, hello)
}
