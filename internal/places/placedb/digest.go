package placedb

import (
	"crypto/sha256"
	"encoding/hex"
)

// Digest identifies a plan. Two plans have the same digest only if they change the same places, from the same old
// records to the same new ones.
func (p *Plan) Digest() string {
	hash := sha256.New()
	for _, s := range p.steps {
		text := appendTexts(nil, s.key().ID)
		for _, r := range []*Record{s.before, s.after} {
			if r == nil {
				text = appendTexts(text, "")
			} else {
				text = appendTexts(text, string(r.encode()))
			}
		}
		hash.Write(text)
	}
	return hex.EncodeToString(hash.Sum(nil))
}
