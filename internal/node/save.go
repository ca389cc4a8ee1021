package node

import (
	"context"
	"maps"
	"reflect"
	"slices"

	"github.com/emsvc/emsvc/internal/plane/sitekey"
	"github.com/emsvc/emsvc/internal/plane/topology"
	"github.com/emsvc/emsvc/internal/sys/lldp"
)

// keepsake is what a node keeps on disk.
type keepsake struct {
	identity identity
	memory   topology.Memory
	learned  lldp.Learned
}

// keepsake shares the map of ports with the node.
func (n *Node) keepsake() keepsake {
	return keepsake{n.identity, n.router.Memory(), n.lldp.learner.Learned}
}

func (k keepsake) same(other keepsake) bool {
	return k.sameIdentity(other) && k.sameMemory(other) && k.sameSwitch(other)
}

func (k keepsake) sameSwitch(other keepsake) bool { return reflect.DeepEqual(k.learned, other.learned) }

func (k keepsake) sameIdentity(other keepsake) bool {
	return reflect.DeepEqual(k.identity, other.identity)
}

// sameMemory overlooks the beat, which is not worth wearing out a router's flash for.
func (k keepsake) sameMemory(other keepsake) bool {
	a, b := k.memory, other.memory
	return a.Uplink == b.Uplink && a.Newest.Sequence == b.Newest.Sequence && a.Newest.Site == b.Newest.Site &&
		slices.Equal(last(a.Revocations), last(b.Revocations))
}

// last is enough to compare, since every change appends.
func last(r []sitekey.Revocation) []sitekey.Revocation { return r[max(0, len(r)-1):] }

// keepSaved writes the state directory out of the way of everything urgent.
func (n *Node) keepSaved(ctx context.Context) {
	for n.save(); n.unsaved.await(ctx); {
		n.save()
	}
	n.save()
}

func (n *Node) save() {
	n.mu.Lock()
	c, now, saved := n.config, n.keepsake(), n.saved
	now.identity.Ports = maps.Clone(now.identity.Ports)
	n.mu.Unlock()
	var err error
	if !now.sameIdentity(saved) {
		if err = identityFormat.Write(identityPath(c), now.identity); err == nil {
			saved.identity = now.identity
		}
	}
	if err == nil && !now.sameMemory(saved) {
		if err = memoryFormat.Write(memoryPath(c), now.memory); err == nil {
			saved.memory = now.memory
		}
	}
	if err == nil && !now.sameSwitch(saved) {
		if err = switchFormat.Write(switchPath(c), now.learned); err == nil {
			saved.learned = now.learned
		}
	}
	n.mu.Lock()
	n.saved, n.problems.disk = saved, err
	n.mu.Unlock()
}
