package sitekey

import (
	"encoding/hex"
	"testing"
)

// libsignal-protocol-c 2.3.3 made this signature, with xed25519_sign and 64 zeros for its random input.
func TestAnotherImplementationsEndorsementIsTaken(t *testing.T) {
	signature, err := hex.DecodeString("7ee60ad942ba1205a81f9733b0f09464cac16c3da8f6d16769ab812cc2a1d819" +
		"172f91a7fa2b72da0f265d1fcaac987d0003592d78b093a60ffdf577054a6705")
	if s := NewSecret(Key{1}); err != nil || !s.Sealing(1).Key.Endorses(s.Public(), Signature(signature)) {
		t.Errorf("refused: %v", err)
	}
}

// The standard library verifies these. Half of the keys have an Edwards point of each sign.
func TestASealingKeyEndorsesOnlyItsOwnSite(t *testing.T) {
	s, other := NewSecret(Key{1}), NewSecret(Key{2})
	for number := range uint8(32) {
		pinned, endorsement := s.Sealing(number).Key, s.Endorse(number)
		if !pinned.Endorses(s.Public(), endorsement) {
			t.Errorf("key %d does not endorse its site", number)
		}
		if pinned.Endorses(other.Public(), endorsement) || pinned.Endorses(other.Public(), other.Endorse(number)) || pinned.Endorses(s.Public(), s.Endorse(number+1)) {
			t.Errorf("key %d endorses what it has not signed", number)
		}
	}
}
