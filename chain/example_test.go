package chain_test

import (
	"fmt"
	"log"

	"github.com/emsvc/emsvc/chain"
)

// A relay pushes its hop on a terminal's frame. The PONA decodes the frame and verifies the hop.
func Example() {
	const connection chain.ConnectionID = 0x2a
	relay, key := chain.MAC{2, 0, 0, 0, 0, 2}, chain.Key{1, 2, 3}

	sent := chain.Frame{Kind: chain.Up, Connection: connection, Payload: []byte("help")}
	sent.Chain = sent.Chain.Push(chain.Hop{Node: relay, Port: 7, Medium: chain.MediumEthernet, Edge: true}, key, connection)
	wire, err := sent.AppendBinary(nil)
	if err != nil {
		log.Fatal(err)
	}

	received, err := chain.Decode(wire)
	if err != nil {
		log.Fatal(err)
	}
	verified := received.Chain.Verified(received.Connection, func(hop chain.Hop) (chain.Key, bool) { return key, hop.Node == relay })
	hop := received.Chain.Hop(0)
	fmt.Printf("%d bytes, %d of %d hops verified\n", len(wire), verified, received.Chain.Len())
	fmt.Printf("%q entered at node %s, port %d (%s)\n", received.Payload, hop.Node, hop.Port, hop.Medium)
	// Output:
	// 68 bytes, 1 of 1 hops verified
	// "help" entered at node 02:00:00:00:00:02, port 7 (802.3)
}
