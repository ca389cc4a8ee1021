package keystore

import (
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/daemon/config"
	"github.com/emsvc/emsvc/internal/daemon/control"
	"github.com/emsvc/emsvc/internal/node"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
	"github.com/emsvc/emsvc/internal/util/statefile"
)

// Changed is the control request that makes a running PONA read its keys again.
const Changed = "keys-changed"

// keyNumbers say which of the keys that derive from the site's secret are in use. They are stored in keys.json.
type keyNumbers struct {
	Hop     uint8           `json:"hop"`
	Sealing uint8           `json:"sealing"`
	Revoked sitekey.Revoked `json:"revoked,omitempty"`
}

var (
	keyNumbersFormat = statefile.Format[keyNumbers]{Name: "key numbers", Version: 1}
	errOutOfNumbers  = errors.New("all 255 key numbers have been used: start again with a new site.key and no keys.json")
)

// Files is the keys in a PONA's state directory. Its methods work whether or not the PONA is running.
type Files struct{ node node.Config }

// FilesOf returns the files of the PONA whose node has a configuration.
func FilesOf(c node.Config) Files { return Files{c} }

// SecretPath returns the file that holds the site's secret.
func (f Files) SecretPath() string { return filepath.Join(f.node.StateDir, "site.key") }

func (f Files) numbersPath() string { return filepath.Join(f.node.StateDir, "keys.json") }

// HasSecret reports whether the site's secret has been made.
func (f Files) HasSecret() bool {
	_, err := os.Stat(f.SecretPath())
	return err == nil
}

// read makes the secret on first use.
func (f Files) read() (*keyring, error) {
	secret, err := sitekey.OpenSecret(f.SecretPath())
	if err != nil {
		return nil, err
	}
	numbers, err := keyNumbersFormat.Read(f.numbersPath())
	if err != nil && !errors.Is(err, os.ErrNotExist) {
		return nil, err
	}
	numbers.Hop = max(numbers.Hop, sitekey.FirstKeyNumber)
	numbers.Sealing = max(numbers.Sealing, sitekey.FirstKeyNumber)
	return newKeyring(secret, numbers), nil
}

// HopKeys returns a function that gives a hop's key, and reports whether that key is still valid.
// Unlike the other methods, it fails if there is no secret yet, and so never starts a new site.
func (f Files) HopKeys() (func(chain.Hop) (key chain.Key, valid bool), error) {
	if _, err := os.Stat(f.SecretPath()); err != nil {
		return nil, err
	}
	keys, err := f.read()
	if err != nil {
		return nil, err
	}
	byOthers := f.revokedByOthers(keys)
	return func(hop chain.Hop) (chain.Key, bool) {
		revoked := keys.Revoked.Has(hop.Node, hop.KeyNumber) || byOthers.Has(hop.Node, hop.KeyNumber)
		return keys.hopKey(hop), !revoked
	}, nil
}

// revokedByOthers returns the revocations of the site's other PONAs, which are known only from the network.
func (f Files) revokedByOthers(keys *keyring) sitekey.Revoked {
	return node.RememberedRevocations(f.node, keys.secret.Public())
}

// numberFor returns the number of the key that a relay is to have.
func (f Files) numberFor(keys *keyring, relay chain.MAC) (uint8, error) {
	revoked := max(keys.Revoked[relay], f.revokedByOthers(keys)[relay])
	if revoked == math.MaxUint8 {
		return 0, errOutOfNumbers
	}
	return max(keys.Hop, revoked+1), nil
}

// Enroll returns a relay's keys. They are the same each time, until a rotation or the relay's revocation.
func (f Files) Enroll(relay chain.MAC) (sitekey.Credentials, error) {
	keys, err := f.read()
	if err != nil {
		return sitekey.Credentials{}, err
	}
	number, err := f.numberFor(keys, relay)
	if err != nil {
		return sitekey.Credentials{}, err
	}
	credentials := keys.secret.Enroll(relay, number)
	credentials.Site.Sealing = keys.secret.Sealing(keys.Sealing)
	return credentials, nil
}

// Revoke revokes every key that a relay has been given, and returns the number of the last.
func (f Files) Revoke(relay chain.MAC) (number uint8, err error) {
	if !relay.Unicast() || relay == node.RememberedAddress(f.node) {
		return 0, config.Mistake(fmt.Errorf("%s is not the address of a relay", relay))
	}
	err = f.change(func(keys *keyring) (err error) {
		number, err = f.numberFor(keys, relay)
		if err != nil {
			return err
		}
		keys.Revoked = keys.Revoked.With(sitekey.Revocation{Node: relay, KeyNumber: number})
		if len(keys.Revoked) > sitekey.MaxRevocations {
			return fmt.Errorf("at most %d relays can be revoked", sitekey.MaxRevocations)
		}
		return nil
	})
	return number, err
}

// Rotate moves on to new hop keys, or to a new sealing key, and returns the new number.
func (f Files) Rotate(sealing bool) (number uint8, err error) {
	err = f.change(func(keys *keyring) error {
		rotated, highest := &keys.Sealing, keys.Sealing
		if !sealing {
			rotated, highest = &keys.Hop, keys.Hop
			// A relay that was enrolled again after its revocation has the next number. Adding 1 to 255 gives 0.
			for _, revoked := range keys.Revoked {
				highest = max(highest, revoked+1, revoked)
			}
		}
		if highest == math.MaxUint8 {
			return errOutOfNumbers
		}
		number = highest + 1
		*rotated = number
		return nil
	})
	return number, err
}

// change edits the key numbers under a file lock, and tells the PONA if it is running.
func (f Files) change(edit func(*keyring) error) error {
	unlock, err := statefile.Lock(f.numbersPath())
	if err != nil {
		return err
	}
	defer unlock()
	keys, err := f.read()
	if err == nil {
		err = edit(keys)
	}
	if err == nil {
		err = keyNumbersFormat.Write(f.numbersPath(), keys.keyNumbers)
	}
	if err == nil {
		err = control.Tell(f.node.StateDir, Changed)
	}
	if errors.Is(err, control.ErrNotRunning) {
		return nil
	}
	return err
}
