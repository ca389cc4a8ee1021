package terminal

import (
	"strings"
	"testing"
	"time"

	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/sys/lldp"
	"github.com/emsvc/emsvc/location"
)

func (n *fakeNetwork) observe(s observation) {
	n.phone.inputs.observations, n.phone.inputs.observedAt = map[int]observation{eth0.ifindex: s, 9: {bssid: "of another interface"}}, n.now
}

// summary lists the messages that a PONA has received, with what they say of the link.
func (p *fakePONA) summary() (lines []string) {
	for _, m := range p.messages {
		name := map[connection.Type]string{connection.Call: "call", connection.Whereabouts: "whereabouts"}[m.Type]
		lines = append(lines, strings.Join(strings.Fields(strings.Join([]string{name, m.BSSID, m.Chassis, m.ChassisPort, m.Address}, " ")), " "))
	}
	return lines
}

func TestWhatIsKnownGoesInTheSetUpAndWhatChangesFollows(t *testing.T) {
	n, pona := newNetwork(t), newPONA(1)
	n.addNode(1, pona)
	n.observe(observation{bssid: "ap1", address: "192.0.2.7"})
	n.call(time.Second)
	n.run(2 * observationLifetime)
	n.observe(observation{bssid: "ap2", address: "192.0.2.7"})
	n.run(time.Second)
	n.observe(observation{neighbour: lldp.ID{Chassis: "sw", Port: "g1"}})
	n.phone.inputs.position = location.LCI{15: 1}
	n.run(time.Second)
	equal(t, "messages", pona.summary(), []string{"call ap1 192.0.2.7", "whereabouts ap2 192.0.2.7", "whereabouts sw g1"})
	equal(t, "position", pona.messages[2].Position, location.LCI{15: 1})

	pona.restart(true)
	n.run(2 * observationLifetime)
	equal(t, "after a restart", pona.summary(), []string{"call sw g1"})
}

func TestAnOldObservationIsNotReported(t *testing.T) {
	n, pona := newNetwork(t), newPONA(1)
	n.addNode(1, pona)
	n.observe(observation{bssid: "ap1"})
	n.run(time.Minute)
	n.call(time.Second)
	equal(t, "messages", pona.summary(), []string{"call"})
}

func TestTheSetUpStaysInOneFrame(t *testing.T) {
	for size, inSetUp := range map[int]bool{maxSetUpIDs / 2: true, 255: false} {
		n, pona := newNetwork(t), newPONA(1)
		node, id := n.addNode(1, pona), strings.Repeat("x", size)
		n.observe(observation{address: "2001:db8:1111:2222:3333:4444:5555:6666", neighbour: lldp.ID{Chassis: id, Port: id}})
		n.phone.inputs.position = location.LCI{15: 1}
		m, _ := Request{Dial: "112", Number: "+123456789012345", Languages: []string{"de-CH", "fr-CH", "en"}}.message()
		equal(t, "error", n.phone.dial(n.now, m), nil)
		for i := 0; node.upFrames == 0 && i < 100; i++ {
			n.step()
		}
		equal(t, "frames and calls", []int{node.upFrames, len(pona.calls())}, []int{1, 1})
		equal(t, "ids in the set-up", pona.messages[0].Chassis == id, inSetUp)
		n.run(time.Second)
		equal(t, "port", pona.messages[len(pona.messages)-1].ChassisPort, id)
	}
}
