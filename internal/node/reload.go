package node

import (
	"errors"
	"reflect"
	"time"

	"github.com/emsvc/emsvc/internal/daemon/config"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
)

// CheckReload refuses a configuration that differs in what only a restart can change.
func (n *Node) CheckReload(c Config, file config.File) error {
	n.mu.Lock()
	defer n.mu.Unlock()
	var problems []error
	fixed := func(key string, changed bool) {
		if changed {
			problems = append(problems, file.Errorf(config.Key{key}, "cannot change without a restart"))
		}
	}
	fixed("state_dir", c.StateDir != n.config.StateDir)
	fixed("pin_dir", c.PinDir != n.config.PinDir)
	fixed("node", c.Node != nil && *c.Node != n.identity.Node)
	fixed("ethertype", c.Ethertype != n.config.Ethertype)
	fixed("clsact", c.Clsact != n.config.Clsact)
	return errors.Join(problems...)
}

// Reloaded tells the operator how a reload went. After a failure an alarm stands until one succeeds.
func (n *Node) Reloaded(err error) {
	n.act(func(now time.Time) {
		if n.problems.reload = err; err == nil {
			n.reloads++
			n.log.Info("configuration reloaded")
		}
		n.logAlarms(now)
	})
}

// ReloadRelay takes a configuration that has passed [Node.CheckReload].
func (n *Node) ReloadRelay(c RelayConfig) {
	n.act(func(time.Time) {
		n.lldp.mode = c.LLDP
		n.followConsole(c.Console)
		n.apply(c.Config, c.credentials, c.Uplink)
	})
}

// ReloadPONA takes a configuration that has passed [Node.CheckReload].
func (n *Node) ReloadPONA(c Config) {
	n.act(func(time.Time) { n.apply(c, n.credentials, nil) })
}

// Keyring is what a PONA's node needs of the site's keys.
type Keyring struct {
	Secret       *sitekey.Secret
	Hop, Sealing uint8 // the numbers in use
	Revocations  []sitekey.Revocation
}

func (n *Node) enroll(keys Keyring) *sitekey.Credentials {
	credentials := keys.Secret.Enroll(n.identity.Node, keys.Hop)
	credentials.Site.Sealing = keys.Secret.Sealing(keys.Sealing)
	return &credentials
}

// SetKeyring changes a PONA's keys.
func (n *Node) SetKeyring(keys Keyring) {
	n.act(func(time.Time) {
		n.router.Revoke(keys.Revocations...)
		n.apply(n.config, n.enroll(keys), nil)
	})
}

// Revoke has the site told that keys are void.
func (n *Node) Revoke(r sitekey.Revocation) { n.act(func(time.Time) { n.router.Revoke(r) }) }

// Revoked returns the void keys that the node knows of. It takes no lock.
func (n *Node) Revoked() sitekey.Revoked { return *n.revoked.Load() }

func (n *Node) apply(c Config, credentials *sitekey.Credentials, fixed *FixedUplink) {
	// With other keys or another fixed uplink, the router starts again as after a restart: no frame notices.
	afresh := !reflect.DeepEqual(credentials, n.credentials) || !reflect.DeepEqual(fixed, n.fixed)
	n.config, n.credentials, n.fixed = c, credentials, fixed
	n.socket.SetPriority(c.Priority)
	var err error
	if afresh {
		n.step(time.Now()) // so that the datapath has all that the old router decided
		n.identity.useKey(credentials)
		n.registration, n.started = registration{}, time.Now()
		err = n.startRouter(n.router.Memory())
	}
	n.problems.ports = errors.Join(err, n.syncPorts())
}
