package node

import (
	"errors"
	"reflect"
	"time"

	"github.com/emsvc/emsvc/internal/daemon/config"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
	"github.com/emsvc/emsvc/location"
)

// settings are all that a reload can change. A PONA has only the first two.
type settings struct {
	config      Config
	credentials *sitekey.Credentials // nil on an unenrolled relay
	fixed       *FixedUplink
	lldp        LLDPMode
	console     ConsoleConfig
}

func (c *RelayConfig) settings() settings {
	return settings{config: c.Config, credentials: c.credentials, fixed: c.Uplink, lldp: c.LLDP, console: c.Console}
}

// reloadState follows a reload, which is complete only when the kernel has done its part.
type reloadState struct {
	awaitsScan bool   // the wanted settings come into force with the next scan of the interfaces
	pending    uint64 // successful reloads that are not complete yet
	completed  uint64
}

// CheckReload refuses a configuration that differs in something that only a restart can change.
func (n *Node) CheckReload(c Config, file config.File) error {
	var problems []error
	refuse := func(key string, changed bool) {
		if changed {
			problems = append(problems, file.Errorf(config.Key{key}, "cannot change without a restart"))
		}
	}
	current := n.Snapshot().Config
	refuse("state_dir", c.StateDir != current.StateDir)
	refuse("pin_dir", c.PinDir != current.PinDir)
	refuse("node", c.Node != nil && *c.Node != n.address)
	refuse("ethertype", c.Ethertype != current.Ethertype)
	refuse("clsact", c.Clsact != current.Clsact)
	return errors.Join(problems...)
}

// ReloadRelay takes a configuration that has passed [Node.CheckReload]. It does not wait for the kernel.
func (n *Node) ReloadRelay(c RelayConfig) {
	n.call(func(l *loop) { l.want(c.settings()) })
}

// ReloadPONA takes a configuration that has passed [Node.CheckReload]. It does not wait for the kernel.
func (n *Node) ReloadPONA(c Config) {
	n.call(func(l *loop) { l.want(settings{config: c, credentials: l.wanted.credentials}) })
}

// Reloaded records how a reload went. A failure raises an alarm, which stands until a reload succeeds.
// A success is logged and counted once the ports are as the new configuration says.
func (n *Node) Reloaded(err error) {
	n.call(func(l *loop) {
		l.problems.reload = err
		if err == nil {
			l.reload.pending++
		}
		l.logAlarms(time.Now())
	})
}

// want has settings come into force with the next scan of the interfaces.
func (l *loop) want(s settings) {
	l.wanted = s
	l.reload.awaitsScan = true
	l.kernel.scanDue, l.kernel.outdated = true, true
}

func (l *loop) countReloads() {
	if l.reload.awaitsScan || l.kernel.removing || l.kernel.attaching {
		return
	}
	for range l.reload.pending {
		l.reload.completed++
		l.log.Info("configuration reloaded")
	}
	l.reload.pending = 0
}

// applyNewKeys brings keys that came without a reload into force. They need no scan of the interfaces.
func (l *loop) applyNewKeys() {
	if !l.hasNewKeys {
		return
	}
	l.hasNewKeys = false
	s := l.settings
	s.credentials = l.wanted.credentials
	l.problems.ports = errors.Join(l.problems.ports, l.apply(s))
	l.describePorts()
}

// apply brings settings into force. The caller must call describePorts afterwards.
//
// With other keys or another static uplink, the router is replaced as in a restart, and forwarding is not interrupted.
func (l *loop) apply(s settings) error {
	needsNewRouter := !reflect.DeepEqual(s.credentials, l.credentials) || !reflect.DeepEqual(s.fixed, l.fixed)
	if needsNewRouter {
		l.step(time.Now()) // The new router inherits from the datapath, which must have all that the old one decided.
	}
	l.settings = s
	l.socket.SetPriority(s.config.Priority)
	if s.config.GPSD == "" {
		l.position = location.LCI{}
	}
	if !needsNewRouter {
		return nil
	}
	l.identity.useKey(s.credentials)
	l.started = time.Now()
	err := l.startRouter(l.router.Memory())
	l.role.routerStarted(l)
	return err
}
