package node

import (
	"bytes"
	"crypto/rand"
	"errors"
	"hash/crc32"
	"maps"
	"os"
	"path/filepath"
	"slices"

	"github.com/emsvc/emsvc/bpf"
	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
	"github.com/emsvc/emsvc/internal/plane/topology"
	"github.com/emsvc/emsvc/internal/sys/ether"
	"github.com/emsvc/emsvc/internal/util/statefile"
)

// maxRemembered port names; beyond it, those of absent ports are dropped.
const maxRemembered = 4096

// identity is what must be the same after a reboot for old chains to lead home.
type identity struct {
	Node     chain.MAC         `json:"node"`
	Key      hopKey            `json:"key"`
	Previous *hopKey           `json:"previous_key,omitempty"`
	Ports    map[string]uint16 `json:"ports"`
}

type hopKey struct {
	Number uint8          `json:"number"`
	Key    sitekey.HopKey `json:"key"`
}

func (k hopKey) datapath() bpf.HopKey { return bpf.HopKey{Number: k.Number, Key: chain.Key(k.Key)} }

var (
	identityFormat = statefile.Format[identity]{Name: "node identity", Version: 1}
	memoryFormat   = statefile.Format[topology.Memory]{Name: "route memory", Version: 1}
)

func identityPath(c Config) string { return filepath.Join(c.StateDir, "node.json") }
func memoryPath(c Config) string   { return filepath.Join(c.StateDir, "route.json") }

// RememberedRevocations returns the void keys of a site that a node has heard of, as far as it has saved them.
func RememberedRevocations(c Config, signing sitekey.Key) sitekey.Revoked {
	if memory, err := memoryFormat.Read(memoryPath(c)); err == nil && memory.Revoker == signing {
		return sitekey.Revoked{}.With(memory.Revocations...)
	}
	return nil
}

// RememberedAddress returns a node's address, or zero if it has none yet.
func RememberedAddress(c Config) chain.MAC {
	if c.Node != nil {
		return *c.Node
	}
	id, _ := identityFormat.Read(identityPath(c)) // zero on an error
	return id.Node
}

func loadIdentity(c Config, ports []netInterface) (identity, error) {
	id, err := identityFormat.Read(identityPath(c))
	if err != nil && !errors.Is(err, os.ErrNotExist) {
		return id, err
	}
	if id.Ports == nil {
		id.Ports = map[string]uint16{}
	}
	switch {
	case c.Node != nil:
		id.Node = *c.Node
	case id.Node.Unicast():
	case len(ports) > 0:
		id.Node = slices.MinFunc(ports, func(a, b netInterface) int { return bytes.Compare(a.hardware[:], b.hardware[:]) }).hardware
	default:
		rand.Read(id.Node[:])
		id.Node = local(id.Node)
	}
	return id, nil
}

// useKey takes the enrolled key, or else one of the node's own making.
func (id *identity) useKey(credentials *sitekey.Credentials) {
	key := id.Key
	if credentials != nil {
		key = hopKey{Number: credentials.Certificate.KeyNumber, Key: credentials.HopKey}
	} else if key.Number != 0 || key == (hopKey{}) {
		key = hopKey{}
		rand.Read(key.Key[:])
	}
	if key != id.Key && id.Key != (hopKey{}) {
		id.Previous = new(id.Key)
	}
	id.Key = key
}

// portNumber starts from a hash of the name, so that even a node which has lost
// its state directory almost always numbers its ports as before.
func (id *identity) portNumber(name string) uint16 {
	if name == ether.GatewayTAP {
		return chain.GatewayPort
	} else if number, known := id.Ports[name]; known && number != chain.GatewayPort {
		return number
	}
	taken := slices.Collect(maps.Values(id.Ports))
	number := uint16(crc32.ChecksumIEEE([]byte(name)))
	for number == chain.DaemonPort || number == chain.GatewayPort || slices.Contains(taken, number) {
		number++
	}
	id.Ports[name] = number
	return number
}

func (id *identity) prune(present func(name string) bool) {
	if len(id.Ports) > maxRemembered {
		maps.DeleteFunc(id.Ports, func(name string, _ uint16) bool { return !present(name) })
	}
}

// local makes an address unicast and locally administered.
func local(m chain.MAC) chain.MAC {
	m[0] = m[0]&^1 | 2
	return m
}
