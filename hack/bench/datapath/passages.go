package datapath

import (
	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/sys/ether"
)

const (
	payloadSize     = 140 // which makes a frame with one hop 218 bytes long
	connection      = 1
	inPort, outPort = 1, 2
)

// passage is a frame before and after a forwarder.
type passage struct {
	sent, arrives  ether.Frame
	prepare, check func() error // before and after each turn; may be nil
}

func below(hops int) (c chain.Chain) {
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

// withOurs adds the relay's hop, for a frame that came in on a port.
func withOurs(c chain.Chain, port uint16, source chain.MAC) chain.Chain {
	hop := portHop(port)
	hop.Source, hop.Edge = source, len(c) == 0
	return c.Push(hop, relayKey.Key, connection)
}

func untouched(hops int) passage {
	f := frame(chain.Up, senderMAC, sinkMAC, below(hops))
	return passage{sent: f, arrives: f}
}

// pushOver no hops is a terminal's frame. Over any, it is an authenticated neighbour's.
func pushOver(hops int) passage {
	return passage{sent: frame(chain.Up, senderMAC, inMAC, below(hops)), arrives: frame(chain.Up, outMAC, sinkMAC, withOurs(below(hops), inPort, senderMAC))}
}

// pop undoes a push over one hop, with the sink in the place of the node below.
var pop = passage{sent: frame(chain.Down, senderMAC, inMAC, withOurs(below(1), outPort, sinkMAC)), arrives: frame(chain.Down, outMAC, sinkMAC, below(1))}

// admission is what a PONA sends to give the sender's connection a budget of its own.
func admission() ether.Frame {
	f := frame(chain.Down, sinkMAC, outMAC, withOurs(nil, inPort, senderMAC))
	f.Flags = chain.FlagAdmitted
	return f
}
