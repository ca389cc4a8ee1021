package pona

import (
	"sync"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
)

// maxHopKeys is far more than a site has nodes. Strangers can name any, and so only have the keys derived anew.
const maxHopKeys = 1 << 16

// hopKeys remembers them, since deriving one costs far more than checking a tag.
type hopKeys struct {
	mu  sync.Mutex
	all map[hopKeyName]chain.Key
}

type hopKeyName struct {
	node   chain.MAC
	number uint8
}

func (h *hopKeys) get(secret *sitekey.Secret, hop chain.Hop) chain.Key {
	h.mu.Lock()
	defer h.mu.Unlock()
	name := hopKeyName{hop.Node, hop.KeyNumber}
	key, known := h.all[name]
	if !known {
		if h.all == nil || len(h.all) >= maxHopKeys {
			h.all = map[hopKeyName]chain.Key{}
		}
		key = secret.HopKey(hop.Node, hop.KeyNumber)
		h.all[name] = key
	}
	return key
}
