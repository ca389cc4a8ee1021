package datapath

import (
	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/sys/ether"
)

const (
	payloadSize     = 140 // This makes a frame with one hop 218 bytes long.
	connection      = 1
	inPort, outPort = 1, 2
)

// frameCase is a frame as it is sent to a forwarder, and as it must arrive at the sink.
type frameCase struct {
	sent, arrives  ether.Frame
	prepare, check func() error // These run before and after each turn, and may be nil.
}

// chainOf returns a chain of some hops, as the relays below the forwarder would have pushed them.
func chainOf(hops int) (c chain.Chain) {
	for range hops {
		c = c.Push(chain.Hop{Node: senderMAC, Port: 1, Edge: len(c) == 0}, chain.Key{4, 5, 6}, connection)
	}
	return c
}

func frame(kind chain.Kind, from, to chain.MAC, hops chain.Chain) ether.Frame {
	return ether.Frame{Source: from, Destination: to, Frame: chain.Frame{Kind: kind, Connection: connection, Chain: hops, Payload: make([]byte, payloadSize)}}
}

func portHop(port uint16) chain.Hop {
	return chain.Hop{Node: relayMAC, Port: port, Medium: chain.MediumEthernet, KeyNumber: relayKey.Number}
}

// withRelayHop pushes the relay's hop, for a frame that came in on a port.
func withRelayHop(c chain.Chain, port uint16, source chain.MAC) chain.Chain {
	hop := portHop(port)
	hop.Source, hop.Edge = source, len(c) == 0
	return c.Push(hop, relayKey.Key, connection)
}

func untouched(hops int) frameCase {
	f := frame(chain.Up, senderMAC, sinkMAC, chainOf(hops))
	return frameCase{sent: f, arrives: f}
}

// pushOver returns an up frame that arrives with some hops. With none it is a terminal's frame. Otherwise it is an
// authenticated neighbour's.
func pushOver(hops int) frameCase {
	return frameCase{sent: frame(chain.Up, senderMAC, inMAC, chainOf(hops)), arrives: frame(chain.Up, outMAC, sinkMAC, withRelayHop(chainOf(hops), inPort, senderMAC))}
}

// pop is the down frame that reverses pushOver(1). The sink stands for the node below the relay.
var pop = frameCase{sent: frame(chain.Down, senderMAC, inMAC, withRelayHop(chainOf(1), outPort, sinkMAC)), arrives: frame(chain.Down, outMAC, sinkMAC, chainOf(1))}

// admission returns the frame with which a PONA gives the sender's connection a rate limit of its own.
func admission() ether.Frame {
	f := frame(chain.Down, sinkMAC, outMAC, withRelayHop(nil, inPort, senderMAC))
	f.Flags = chain.FlagAdmitted
	return f
}
