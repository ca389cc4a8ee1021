package pona

import (
	"crypto/ecdh"
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"sync"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/daemon/config"
	"github.com/emsvc/emsvc/internal/daemon/control"
	"github.com/emsvc/emsvc/internal/node"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
	"github.com/emsvc/emsvc/internal/util/statefile"
)

// KeysChanged is the request that makes a running PONA read its keys again.
const KeysChanged = "keys-changed"

// keyNumbers say which of the keys that derive from the site's secret are in use.
type keyNumbers struct {
	Hop     uint8           `json:"hop"`
	Sealing uint8           `json:"sealing"`
	Revoked sitekey.Revoked `json:"revoked,omitempty"`
}

var keyNumbersFormat = statefile.Format[keyNumbers]{Name: "key numbers", Version: 1}

func (c Config) keyNumbersPath() string { return filepath.Join(c.StateDir, "keys.json") }

func (c Config) secretPath() string { return filepath.Join(c.StateDir, "site.key") }

// HasSecret reports whether the site's secret has been made.
func (c Config) HasSecret() bool {
	_, err := os.Stat(c.secretPath())
	return err == nil
}

// keyring is the site's keys at one time.
type keyring struct {
	keyNumbers
	secret  *sitekey.Secret
	current func() *ecdh.PrivateKey
	hops    hopKeys
}

// readKeyring makes the secret on first use.
func (c Config) readKeyring() (*keyring, error) {
	secret, err := sitekey.OpenSecret(c.secretPath())
	if err != nil {
		return nil, err
	}
	numbers, err := keyNumbersFormat.Read(c.keyNumbersPath())
	if err != nil && !errors.Is(err, os.ErrNotExist) {
		return nil, err
	}
	numbers.Hop, numbers.Sealing = max(numbers.Hop, sitekey.FirstKeyNumber), max(numbers.Sealing, sitekey.FirstKeyNumber)
	return &keyring{keyNumbers: numbers, secret: secret, current: sync.OnceValue(func() *ecdh.PrivateKey { return secret.Unsealer(numbers.Sealing) })}, nil
}

func (k *keyring) forNode() node.Keyring {
	keys := node.Keyring{Secret: k.secret, Hop: k.Hop, Sealing: k.Sealing}
	for relay, number := range k.Revoked {
		keys.Revocations = append(keys.Revocations, k.secret.Revoke(relay, number))
	}
	return keys
}

// unsealer has a key for every number. A relay whose daemon is down may offer an old one,
// another PONA may be ahead of us, and the call goes through.
func (k *keyring) unsealer(number uint8) *ecdh.PrivateKey {
	if number == k.Sealing {
		return k.current()
	}
	return k.secret.Unsealer(number)
}

// hopKey returns the key that a hop ought to be tagged with, if its node has a good one from us.
func (p *PONA) hopKey(hop chain.Hop) (chain.Key, bool) {
	if p.node.Revoked().Has(hop.Node, hop.KeyNumber) { // and so for number 0, which is never ours
		return chain.Key{}, false
	}
	keys := p.keys.Load()
	return keys.hops.get(keys.secret, hop), true
}

// ReloadKeys takes up what [Config.Rotate] and [Config.Revoke] have written.
func (p *PONA) ReloadKeys() error {
	p.rekeying.Lock()
	defer p.rekeying.Unlock()
	keys, err := p.config.Load().readKeyring()
	if err != nil {
		return err
	}
	if keys.secret.Public() != p.keys.Load().secret.Public() {
		return errors.New("site.key has changed, which takes a restart")
	}
	p.keys.Store(keys)
	p.node.SetKeyring(keys.forNode())
	return nil
}

var errOutOfNumbers = errors.New("all 255 key numbers have been used: start again with a new site.key and no keys.json")

// issue returns the number of the key that a relay is to have.
func (c Config) issue(k *keyring, relay chain.MAC) (uint8, error) {
	// Other PONAs' revocations are known only from the network.
	void := max(k.Revoked[relay], node.RememberedRevocations(c.Config, k.secret.Public())[relay])
	if void == math.MaxUint8 {
		return 0, errOutOfNumbers
	}
	return max(k.Hop, void+1), nil
}

// Enroll returns a relay's keys. They are the same each time, until a rotation or its revocation.
func (c Config) Enroll(relay chain.MAC) (sitekey.Credentials, error) {
	k, err := c.readKeyring()
	if err != nil {
		return sitekey.Credentials{}, err
	}
	number, err := c.issue(k, relay)
	if err != nil {
		return sitekey.Credentials{}, err
	}
	credentials := k.secret.Enroll(relay, number)
	credentials.Site.Sealing = k.secret.Sealing(k.Sealing)
	return credentials, nil
}

// Revoke voids every key that a relay has been given, and returns the number of the last.
func (c Config) Revoke(relay chain.MAC) (number uint8, err error) {
	if !relay.Unicast() || relay == node.RememberedAddress(c.Config) {
		return 0, config.Mistake(fmt.Errorf("%s is not the address of a relay", relay))
	}
	err = c.changeKeys(func(k *keyring) (err error) {
		if number, err = c.issue(k, relay); err != nil {
			return err
		}
		if k.Revoked = k.Revoked.With(sitekey.Revocation{Node: relay, KeyNumber: number}); len(k.Revoked) > sitekey.MaxRevocations {
			return fmt.Errorf("at most %d relays can be revoked", sitekey.MaxRevocations)
		}
		return nil
	})
	return number, err
}

// Rotate moves on to new hop keys, or to a new sealing key, and returns the new number.
func (c Config) Rotate(sealing bool) (number uint8, err error) {
	err = c.changeKeys(func(k *keyring) error {
		which, used := &k.Sealing, k.Sealing
		if !sealing {
			which, used = &k.Hop, k.Hop
			for _, void := range k.Revoked { // a relay that was enrolled again is ahead of the rest
				used = max(used, void+1, void)
			}
		}
		if used == math.MaxUint8 {
			return errOutOfNumbers
		}
		*which, number = used+1, used+1
		return nil
	})
	return number, err
}

func (c Config) changeKeys(change func(*keyring) error) error {
	unlock, err := statefile.Lock(c.keyNumbersPath())
	if err != nil {
		return err
	}
	defer unlock()
	k, err := c.readKeyring()
	if err == nil {
		err = change(k)
	}
	if err == nil {
		err = keyNumbersFormat.Write(c.keyNumbersPath(), k.keyNumbers)
	}
	if err == nil {
		err = control.Tell(c.StateDir, KeysChanged)
	}
	if errors.Is(err, control.ErrNotRunning) {
		return nil
	}
	return err
}
