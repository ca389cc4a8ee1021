package lab

import (
	"fmt"
	"os"
	"regexp"
	"slices"

	"github.com/vishvananda/netlink"

	"github.com/emsvc/emsvc/internal/daemon/control"
	"github.com/emsvc/emsvc/internal/node"
	"github.com/emsvc/emsvc/internal/pona"
	"github.com/emsvc/emsvc/internal/pona/cluster"
)

// PONAPair is a site with two PONAs. Each cable ends at an ordinary switch, so a failed machine causes no loss of carrier elsewhere.
type PONAPair struct {
	West, East *PairedPONA
	Centre     *Host // Centre is the host for a PSAP at [PSAPAddress].
	Servers    *NATS // Servers is nil unless the PONAs form a cluster.
	// WAN leads to the PSAP, and Backbone to NATS.
	WAN, Backbone Switch
}

// PairedPONA is one PONA of a [PONAPair].
type PairedPONA struct {
	*Daemon
	SIP  string
	LAN  Switch
	pair *PONAPair
}

// PONAPair builds a [PONAPair], and adds the settings to both configurations. If the PONAs form a cluster, it waits until they are
// in sync.
func (s *Site) PONAPair(clustered bool, settings string) *PONAPair {
	t := &PONAPair{Centre: s.Host("psap"), WAN: s.Switch("wan"), Backbone: s.Switch("backbone")}
	t.WAN.Plug(t.Centre, "eth0").AddAddress("192.0.2.2/24")
	if clustered {
		t.Servers = s.NATS(t.Backbone, "198.51.100")
	}
	t.West = t.add("west", 11, settings)
	t.East = t.add("east", 12, settings)
	if clustered {
		t.AwaitSynced()
	}
	return t
}

func (t *PONAPair) add(name string, number int, settings string) *PairedPONA {
	s := t.Centre.site
	h := s.Host(name)
	member := &PairedPONA{SIP: fmt.Sprintf("192.0.2.%d:5060", number), LAN: s.Switch("lan-" + name), pair: t}
	member.LAN.Plug(h, "eth0")
	t.WAN.Plug(h, "wan0").AddAddress(fmt.Sprintf("192.0.2.%d/24", number))
	t.Backbone.Plug(h, "nats0").AddAddress(fmt.Sprintf("198.51.100.%d/24", number))
	if t.West != nil {
		Must(os.Mkdir(h.File("state"), 0o700))
		h.Write("state/site.key", string(must(os.ReadFile(t.West.Host.File("state/site.key")))))
	}
	if t.Servers != nil {
		settings += t.Servers.Config(h)
	}
	member.Daemon = h.PONA(fmt.Sprintf("ports = [\"eth0\"]%s[sip]\nlisten = %q\n%s", Address, member.SIP, settings))
	member.AwaitReady()
	return member
}

// ToPSAP is the routing table that sends a pair's calls to the lab's PSAP.
const ToPSAP = "[routing]\ndefault = [\"sip:psap@" + PSAPAddress + ";transport=tcp\"]\n"

// AwaitSynced waits until each PONA sees the other as alive, and has no change left to write to NATS.
func (t *PONAPair) AwaitSynced() {
	for _, member := range []*PairedPONA{t.West, t.East} {
		member.AwaitStatus("has caught up with the cluster", func(s pona.Status) bool {
			return s.Cluster.JetStream == cluster.Ready && s.Cluster.Waiting == 0 &&
				slices.ContainsFunc(s.Cluster.Members, func(m cluster.Member) bool { return m.Alive })
		})
	}
}

// Other returns the PONA that is not the given one.
func (t *PONAPair) Other(than *PairedPONA) *PairedPONA {
	if than == t.West {
		return t.East
	}
	return t.West
}

// AP starts a relay that is plugged into the LANs of some PONAs. Its ports "down*" lead to a room.
func (t *PONAPair) AP(h *Host, room string, above ...*PairedPONA) *Daemon {
	for _, member := range above {
		member.LAN.Plug(h, "up-"+member.Host.Name)
	}
	ap := h.Relay(t.West.Daemon, fmt.Sprintf("ports = [\"up*\", \"down*\"]\n%sfloor = \"3\"\n[port.\"down*\".location]\nroom = %q\n", Address, room))
	ap.Await("knows its uplinks", func(s node.Status) bool {
		return s.Verified && s.Uplink.Live && s.LocationCheck != node.VerdictPending &&
			(len(above) == 1 || slices.ContainsFunc(s.Neighbours, func(n node.NeighbourStatus) bool { return n.Standby }))
	})
	return ap
}

// Above returns the PONA that a relay's frames go to.
func (t *PONAPair) Above(ap *Daemon) *PairedPONA {
	if ap.Status().Uplink.PONA == t.West.Host.Node {
		return t.West
	}
	return t.East
}

// AwaitStatus waits until a PONA's own status meets a condition.
func (t *PairedPONA) AwaitStatus(what string, holds func(pona.Status) bool) {
	t.Await(what, func(node.Status) bool {
		status, err := control.Ask[pona.Status](t.Host.File("state"))
		return err == nil && holds(status)
	})
}

// AwaitIdle waits until a PONA has no call.
func (t *PairedPONA) AwaitIdle() {
	t.AwaitStatus("has no call", func(s pona.Status) bool { return s.Calls == 0 })
}

var hostOfURI = regexp.MustCompile(`@[^;]+`)

// RewriteContact replaces the address in a Contact with this PONA's, as a shared DNS name would.
func (t *PairedPONA) RewriteContact(contact string) string {
	return hostOfURI.ReplaceAllString(contact, "@"+t.SIP)
}

// PowerOff simulates the loss of the whole machine. It disconnects the PONA first, so that not even a TCP reset gets out.
func (t *PairedPONA) PowerOff() {
	t.connect(false)
	t.Kill()
}

// PowerOn reconnects the machine, and starts the PONA.
func (t *PairedPONA) PowerOn() {
	t.connect(true)
	t.Start()
	t.AwaitReady()
}

func (t *PairedPONA) connect(on bool) {
	for _, to := range []Switch{t.LAN, t.pair.WAN, t.pair.Backbone} {
		to.Connect(t.Host, on)
	}
}

// Connect connects or disconnects a host that is plugged in. The host keeps its carrier.
func (s Switch) Connect(h *Host, on bool) {
	if on {
		Must(s.Join("br0", h.Name))
	} else {
		Must(s.OnLink(h.Name, netlink.LinkSetNoMaster))
	}
}
