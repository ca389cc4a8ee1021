package sitekey

import (
	"bytes"
	"crypto/rand"
	"crypto/sha512"
	"slices"

	"filippo.io/edwards25519"
	"filippo.io/edwards25519/field"
)

// A terminal pins the site's sealing key, which is an X25519 key. XEdDSA (Perrin, revision 1) lets that key sign the
// site's signing key, with a signature that Ed25519 verifies.
const purposeEndorsement Purpose = "endorsement"

// Endorse signs the site's signing key with one of its sealing keys (XEdDSA §3).
func (s *Secret) Endorse(number uint8) Signature {
	// These fail only on a wrong length.
	private, _ := edwards25519.NewScalar().SetBytesWithClamping(s.Unsealer(number).Bytes())
	hash := func(parts ...[]byte) *edwards25519.Scalar {
		sum := sha512.Sum512(slices.Concat(parts...))
		scalar, _ := edwards25519.NewScalar().SetUniformBytes(sum[:])
		return scalar
	}
	public := new(edwards25519.Point).ScalarBaseMult(private).Bytes()
	if public[31]&0x80 != 0 { // an X25519 key has no sign, so it is taken to be positive (§2.3)
		public[31] &^= 0x80
		private.Negate(private)
	}
	signing, random := s.Public(), make([]byte, 64)
	rand.Read(random)
	message := purposeEndorsement.prefix(signing[:])
	nonce := hash([]byte{0xFE}, bytes.Repeat([]byte{0xFF}, 31), private.Bytes(), message, random)
	commitment := new(edwards25519.Point).ScalarBaseMult(nonce).Bytes()
	proof := edwards25519.NewScalar().MultiplyAdd(hash(commitment, public, message), private, nonce)
	return Signature(append(commitment, proof.Bytes()...))
}

// Endorses reports whether the holder of the sealing key k has signed a signing key.
func (k Key) Endorses(signing Key, endorsement Signature) bool {
	u, _ := new(field.Element).SetBytes(k[:]) // fails only on a wrong length
	one, y := new(field.Element).One(), new(field.Element)
	y.Multiply(new(field.Element).Subtract(u, one), y.Invert(y.Add(u, one))) // RFC 7748 §4.1
	return Key(y.Bytes()).Verifies(purposeEndorsement, signing[:], endorsement)
}
