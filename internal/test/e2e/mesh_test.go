package e2e

import (
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/internal/node"
)

// grid is a mesh of ten by ten nodes, of which two are PONAs.
type grid struct {
	site   *lab.Site
	nodes  []*lab.Daemon
	ponas  []*lab.Daemon
	owners map[chain.MAC]*lab.Host // by port address
	cables []lab.Port
}

const side = 10

func newGrid(s *lab.Site) *grid {
	g := &grid{site: s, owners: map[chain.MAC]*lab.Host{}}
	var hosts []*lab.Host
	cable := func(a *lab.Host, aName string, b *lab.Host, bName string) {
		near, far := s.Cable(a, aName, b, bName)
		g.owners[near.Address] = a
		g.owners[far.Address] = b
		g.cables = append(g.cables, near)
	}
	for i := range side * side {
		hosts = append(hosts, s.Host(fmt.Sprint("node", i)))
		if i%side > 0 {
			cable(hosts[i], "to-west", hosts[i-1], "to-east")
		}
		if i >= side {
			cable(hosts[i], "to-north", hosts[i-side], "to-south")
		}
	}
	const ports = `ports = ["to-*", "down"]`
	first := hosts[33].PONA(ports + lab.Address + "[sip]\nlisten = \"127.0.0.1:5060\"\n[routing]\ndefault = [\"sip:psap@127.0.0.1:5080\"]")
	first.AwaitReady()
	secret, err := os.ReadFile(hosts[33].File("state/site.key"))
	lab.Must(err)
	lab.Must(os.Mkdir(hosts[66].File("state"), 0o700))
	hosts[66].Write("state/site.key", string(secret))
	g.ponas = []*lab.Daemon{first, hosts[66].PONA(ports + lab.Address + "[routing]\ndefault = [\"sip:psap@127.0.0.1:5080\"]")}
	for i, h := range hosts {
		if i != 33 && i != 66 {
			g.nodes = append(g.nodes, h.Relay(first, ports))
		}
	}
	return g
}

// settle waits until the uplinks of all relays lead to a live PONA.
func (g *grid) settle() {
	for _, d := range g.nodes {
		d.Await("has a verified uplink", func(s node.Status) bool { return s.Verified && s.Uplink.Live })
	}
	g.site.Await("every relay leads to a PONA", func() bool {
		next := map[*lab.Host]*lab.Host{}
		for _, d := range g.nodes {
			status := d.Await("answers", func(node.Status) bool { return true })
			if !status.Verified || !status.Uplink.Live {
				return false
			}
			next[d.Host] = g.owners[status.Uplink.NextHop]
		}
		for h := range next {
			for hops := 0; next[h] != nil && hops < chain.MaxHops; hops++ {
				h = next[h]
			}
			if !slices.ContainsFunc(g.ponas, func(d *lab.Daemon) bool { return d.Host == h && d.Running() }) {
				return false
			}
		}
		return true
	})
}

func TestAMeshOfAHundredNodesNeverLoops(t *testing.T) {
	play(t, func(s *lab.Site) {
		g := newGrid(s)
		centre := g.ponas[1].Host.PSAP("127.0.0.1:5080")
		corner := g.nodes[len(g.nodes)-1].Host
		caller := plugTerminal(s, corner)
		g.settle()

		// Every relay sends frames up after each change, so a routing loop would show as a full chain.
		random := rand.New(rand.NewPCG(3, 3))
		for range 3 {
			var cut []lab.Port
			for _, at := range random.Perm(len(g.cables))[:16] {
				// Only east-west links fail, and never in the first row, so that no node is cut off.
				if p := g.cables[at]; p.Name == "to-west" && at >= side {
					cut = append(cut, p)
					lab.Must(p.Host.SetUp(p.Name, false))
				}
			}
			g.settle()
			for _, p := range cut {
				lab.Must(p.Host.SetUp(p.Name, true))
			}
		}
		g.settle()
		g.ponas[0].Kill()
		g.settle()
		hops := verified(roundTrip(s, caller, centre))
		lab.Expect(len(hops) > 1 && !strings.Contains(hops, "-"), "the chain is %q", hops)
		for _, d := range g.nodes {
			lab.Expect(d.Count("drop_chain_full") == 0, "%s saw a full chain", d.Host.Name)
		}
	})
}
