package chain

import (
	"crypto/subtle"
	"encoding/binary"

	"github.com/dchest/siphash"
)

// Key is the secret with which a node authenticates its hops.
type Key [16]byte

// Tag is a hop's message authentication code. It ties the hop to its node's key, to one connection and to the previous
// hop.
type Tag [8]byte

// Chain is the hops of one frame, newest first. It stays in wire format, because a down frame must carry it exactly as
// it came up, including reserved bits.
type Chain []byte

// Len returns the number of hops.
func (c Chain) Len() int { return len(c) / HopSize }

// Hop returns hop i, where 0 is the newest.
func (c Chain) Hop(i int) Hop { return decodeHop(c[i*HopSize:][:HopSize]) }

// Push returns a new chain with h, tagged under key, on top of c.
func (c Chain) Push(h Hop, key Key, id ConnectionID) Chain {
	hop := h.Bytes()
	pushed := append(append(make(Chain, 0, HopSize+len(c)), hop[:]...), c...)
	tag := pushed.tag(0, key, id)
	copy(pushed[tagAt:], tag[:])
	return pushed
}

// Authentic reports whether hop i has the correct tag for key.
func (c Chain) Authentic(i int, key Key, id ConnectionID) bool {
	want := c.tag(i, key, id)
	return subtle.ConstantTimeCompare(c[i*HopSize+tagAt:][:len(want)], want[:]) == 1
}

// Verified returns how many hops, counted from the newest, are verified. The count includes the first hop with the edge
// flag, and stops before the first hop whose tag is wrong. keyOf returns the key that a hop should be tagged with, if
// its node has one.
func (c Chain) Verified(id ConnectionID, keyOf func(Hop) (Key, bool)) int {
	for i := range c.Len() {
		hop := c.Hop(i)
		if key, ok := keyOf(hop); !ok || !c.Authentic(i, key, id) {
			return i
		}
		if hop.Edge {
			return i + 1
		}
	}
	return c.Len()
}

func (c Chain) tag(i int, key Key, id ConnectionID) Tag {
	var message [tagAt + 8 + len(Tag{})]byte
	copy(message[:tagAt], c[i*HopSize:])
	binary.BigEndian.PutUint64(message[tagAt:], uint64(id))
	if i+1 < c.Len() {
		copy(message[tagAt+8:], c[(i+1)*HopSize+tagAt:])
	}
	return sum(key, message[:])
}

// sum is SipHash-2-4 in the byte order of its reference implementation.
func sum(key Key, message []byte) (t Tag) {
	k0, k1 := binary.LittleEndian.Uint64(key[:]), binary.LittleEndian.Uint64(key[8:])
	binary.LittleEndian.PutUint64(t[:], siphash.Hash(k0, k1, message))
	return t
}
