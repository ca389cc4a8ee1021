package keystore

import (
	"crypto/ecdh"
	"sync"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/node"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
)

// maxCachedHopKeys is far more than a site has nodes. A sender who makes up nodes only causes keys to be derived again.
const maxCachedHopKeys = 1 << 16

// keyring is the site's keys at one time.
type keyring struct {
	keyNumbers
	secret *sitekey.Secret
	// unsealer returns the private key of the current sealing number.
	unsealer func() *ecdh.PrivateKey

	mu sync.Mutex
	// hopKeys is a cache, since deriving a key costs far more than checking a tag.
	hopKeys map[hopKeyID]chain.Key
}

type hopKeyID struct {
	node   chain.MAC
	number uint8
}

func newKeyring(secret *sitekey.Secret, numbers keyNumbers) *keyring {
	unsealer := sync.OnceValue(func() *ecdh.PrivateKey { return secret.Unsealer(numbers.Sealing) })
	return &keyring{keyNumbers: numbers, secret: secret, unsealer: unsealer, hopKeys: map[hopKeyID]chain.Key{}}
}

func (k *keyring) forNode() node.Keyring {
	keys := node.Keyring{Secret: k.secret, Hop: k.Hop, Sealing: k.Sealing}
	for relay, number := range k.Revoked {
		keys.Revocations = append(keys.Revocations, k.secret.Revoke(relay, number))
	}
	return keys
}

func (k *keyring) hopKey(hop chain.Hop) chain.Key {
	k.mu.Lock()
	defer k.mu.Unlock()
	id := hopKeyID{hop.Node, hop.KeyNumber}
	key, cached := k.hopKeys[id]
	if !cached {
		if len(k.hopKeys) >= maxCachedHopKeys {
			clear(k.hopKeys)
		}
		key = k.secret.HopKey(hop.Node, hop.KeyNumber)
		k.hopKeys[id] = key
	}
	return key
}
