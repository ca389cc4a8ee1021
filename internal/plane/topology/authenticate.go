package topology

import (
	"time"

	"github.com/emsvc/emsvc/internal/plane/link"
)

// Authentication follows RFC 8967, with certificates in place of a shared key.
// A signature shows who made a hello; a challenge shows that this session of
// that node is on this link; and the counter then keeps old hellos out.

const (
	challengeInterval = 40 * time.Millisecond
	// proofPatience is how long a neighbour with a certificate has to prove it
	// before it is treated as a stranger.
	proofPatience = time.Second
	// Signatures are slow on a router, so strangers on one port get only so many.
	signatureBurst, signatureRefill = 400, 10 * time.Millisecond
)

// claim is a signed hello whose sender has yet to answer our challenge.
type claim struct {
	hello      link.Hello
	challenge  link.Challenge
	since      time.Time
	challenged time.Time
}

func (r *Router) affords(p *port) bool {
	return p.signatures.Take(r.now, signatureBurst, signatureRefill)
}

// affordsFrom spares those whom we depend on the strangers' budget. from may be nil.
func (r *Router) affordsFrom(p *port, from *neighbour) bool {
	return from != nil && (from.vouched || from == r.uplink) || r.affords(p)
}

// admit reports whether a hello may be accepted now, and challenges its sender if need be.
func (r *Router) admit(p *port, n *neighbour, hello link.Hello) bool {
	if r.config.Credentials == nil {
		return true
	}
	if certificate := hello.Voucher.Certificate; hello.Voucher != (link.Voucher{}) && r.revocations.revoked.Has(certificate.Node, certificate.KeyNumber) {
		r.Counts.RevokedHello++
		hello.Voucher = link.Voucher{} // a stranger like any other
	}
	proven := n.vouched && hello.Session == n.hello.Session && hello.Voucher.Certificate == n.hello.Voucher.Certificate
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
		if r.challenge(p, n, hello) && r.now.Sub(n.claim.since) < proofPatience {
			return false
		}
	}
	if n.vouched && r.speaking(n) {
		return false // a stranger cannot speak over a neighbour under its address
	}
	n.vouched = false
	return true
}

// challenge reports whether the hello's sender may turn out to be ours.
func (r *Router) challenge(p *port, n *neighbour, hello link.Hello) bool {
	if hello.Advert != n.claim.hello.Advert || hello.Voucher != n.claim.hello.Voucher {
		if !r.affords(p) {
			return false
		}
		if !hello.Voucher.Certificate.IssuedBy(r.config.Credentials.Site.Signing) || !hello.Signed() {
			r.Counts.FalseHello++
			return false
		}
		if hello.Session != n.claim.hello.Session {
			n.claim = claim{since: r.now}
			_, _ = r.config.Random.Read(n.claim.challenge.Nonce[:])
		}
	}
	n.claim.hello = hello
	r.sendChallenge(n)
	return true
}

func (r *Router) sendChallenge(n *neighbour) {
	if r.now.Sub(n.claim.challenged) >= challengeInterval {
		n.claim.challenged = r.now
		r.send(n.peer, 0, n.claim.challenge)
	}
}

// repeatChallenges makes up for loss without waiting for the next hello.
func (r *Router) repeatChallenges() {
	for _, n := range r.neighbours {
		if r.now.Sub(n.claim.since) < proofPatience {
			r.sendChallenge(n)
		}
	}
}

func (r *Router) receiveChallenge(p *port, from Peer, challenge link.Challenge) {
	if r.config.Credentials == nil || !r.affords(p) {
		return
	}
	statement := link.Statement{
		Challenge: challenge, Challenger: from.Address, Prover: p.Address, Session: r.hello.Session, Counter: r.hello.Counter,
	}
	r.send(from, 0, link.Proof{Counter: statement.Counter, Signature: r.identity.Sign(link.Proving, statement.Signed())})
}

func (r *Router) receiveProof(p *port, from Peer, proof link.Proof) {
	n := r.find(from)
	if n == nil || n.claim.since.IsZero() || !r.affords(p) {
		return
	}
	hello := n.claim.hello
	statement := link.Statement{
		Challenge: n.claim.challenge, Challenger: p.Address, Prover: from.Address, Session: hello.Session, Counter: proof.Counter,
	}
	if !hello.Voucher.Certificate.Identity.Verifies(link.Proving, statement.Signed(), proof.Signature) {
		r.Counts.FalseProof++
		return
	}
	r.evict(maxNeighboursPerPort, func(other *neighbour) bool { return other.peer.Port == p.Number && other.trusted && other != n })
	r.trust(n, hello.Voucher.Certificate)
	n.claim, n.heard = claim{}, r.now
	// Until a hello at least as new as the proof is accepted, it offers no route.
	n.hello = link.Hello{Voucher: hello.Voucher, Advert: link.Advert{
		Node: hello.Node, Session: hello.Session, Counter: proof.Counter, Rank: link.NoRank, Metric: link.Unreachable,
	}}
	r.accept(p, n, hello)
}
