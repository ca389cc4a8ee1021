package node

import (
	"bytes"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"hash/crc32"
	"maps"
	"os"
	"slices"

	"github.com/emsvc/emsvc/bpf"
	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/node/ports"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
	"github.com/emsvc/emsvc/internal/sys/ether"
)

// maxRemembered is how many port names keep their numbers. Beyond it, the names of absent ports are dropped.
const maxRemembered = 4096

// identity is a node's address, hop keys and port numbers. They must be the same after a reboot,
// or the chains that the PONA has stored for callbacks would no longer lead to their terminals.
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

// loadIdentity reads the saved identity. The node's address is the configured one, or else the saved one,
// or else the lowest of its ports' addresses, or else a random one.
func loadIdentity(c Config, found []ports.Port) (identity, error) {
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
	case len(found) > 0:
		id.Node = slices.MinFunc(found, func(a, b ports.Port) int { return bytes.Compare(a.Hardware[:], b.Hardware[:]) }).Hardware
	default:
		rand.Read(id.Node[:])
		id.Node = local(id.Node)
	}
	return id, nil
}

// useKey takes the enrolled hop key, or a random one on an unenrolled relay. The key that it replaces stays valid for down frames.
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

// portNumber returns a port's number, and assigns one to a new name. A new number starts from a hash of the name,
// so that even a node which has lost its state directory almost always numbers its ports as before.
func (id *identity) portNumber(name string) uint16 {
	if name == ether.GatewayTAP {
		return chain.GatewayPort
	}
	if number, known := id.Ports[name]; known && number != chain.GatewayPort {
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

// portAddress returns the source address of a port's frames. A wired port that shares its MAC address, as with its bridge,
// gets a derived one: frames under the shared address would draw the node's ordinary traffic to a port that STP blocks.
func (id *identity) portAddress(p ports.Port) chain.MAC {
	if !p.SharesAddress || p.Medium.Radio() {
		return p.Hardware
	}
	sum := sha256.Sum256(append(id.Node[:], p.Name...))
	return local(chain.MAC(sum[:]))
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
