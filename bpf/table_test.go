package bpf

import (
	"slices"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/test/testenv"
)

func TestFrameInVerdictFrameOut(t *testing.T) {
	d := open(t, Options{PinDir: testenv.PinDir(t)})
	usual := usualSite(loopback, 99)
	ours := func(below chain.Chain, key HopKey, source chain.MAC, edge bool, edits ...func(*chain.Hop)) chain.Chain {
		hop := usual.port.Hop
		hop.Source, hop.Edge, hop.KeyNumber = source, edge, key.Number
		for _, edit := range edits {
			edit(&hop)
		}
		return below.Push(hop, key.Key, connection)
	}
	up := func(from chain.MAC, hops, size int) []byte {
		return bare(frame(chain.Up, from, portMAC, hopsBelow(hops), payload(size)))
	}
	pushed := func(from chain.MAC, edge bool, hops, size int) result {
		return result{redirected, "pushed", bare(frame(chain.Up, uplinkMAC, parentMAC, ours(hopsBelow(hops), currentKey, from, edge), payload(size)))}
	}
	down := func(c chain.Chain, size int) []byte {
		return bare(frame(chain.Down, parentMAC, portMAC, c, payload(size)))
	}
	popped := func(hops, size int) result {
		return result{redirected, "popped", bare(frame(chain.Down, portMAC, childMAC, hopsBelow(hops), payload(size)))}
	}
	link := func(to chain.MAC, messageType byte, size int) []byte {
		return bare(frame(chain.Link, terminalMAC, to, nil, append([]byte{messageType}, make([]byte, size-1)...)))
	}
	with := func(b []byte, at int, values ...byte) []byte {
		b = slices.Clone(b)
		copy(b[at:], values)
		return b
	}
	offer := result{redirected, "offered", bare(frame(chain.Link, portMAC, terminalMAC, nil, with(usual.node.Offer[:], 8, 0x12, 0x34)))}
	plain, mine := up(terminalMAC, 0, 200), ours(hopsBelow(1), currentKey, childMAC, false)
	forDaemon := down(ours(nil, currentKey, nodeMAC, true, func(h *chain.Hop) { h.Port = 0 }), 40)
	upstream := func(s *site) { s.port.Upstream = true }

	for _, test := range []struct {
		name string
		site func(*site)
		in   []byte
		want result
	}{
		{"a terminal's frame gets an edge hop", nil, plain, pushed(terminalMAC, true, 0, 200)},
		{"a trusted neighbour's does not", nil, up(childMAC, 1, 200), pushed(childMAC, false, 1, 200)},
		{"unless it has no hop", nil, up(childMAC, 0, 200), pushed(childMAC, true, 0, 200)},
		{"an unauthenticated sender's hops end at an edge", nil, up(terminalMAC, 2, 200), pushed(terminalMAC, true, 2, 200)},
		{"the longest frame", nil, up(childMAC, 15, 480), pushed(childMAC, false, 15, 480)},
		{"padding is trimmed", nil, append(up(terminalMAC, 0, 1), payload(29)...), pushed(terminalMAC, true, 0, 1)},
		{"the interface's own address works too", nil, with(plain, 0, hardwareMAC[:]...), pushed(terminalMAC, true, 0, 200)},
		{"a seventeenth hop", nil, up(childMAC, 16, 10), drop("chain_full")},
		{"no uplink", func(s *site) { s.node.Uplink = Uplink{} }, plain, drop("no_way_up")},
		{"a terminal on the LAN above", upstream, plain, drop("upstream")},
		{"an unauthenticated sender's hops there", upstream, up(terminalMAC, 1, 9), drop("upstream")},
		{"a neighbour's hops there", upstream, up(childMAC, 1, 9), pushed(childMAC, false, 1, 9)},
		{"any hops there, without keys", func(s *site) { s.port.Upstream, s.node.Enrolled = true, false }, up(terminalMAC, 1, 9), pushed(terminalMAC, true, 1, 9)},

		{"our hop is popped", nil, down(mine, 200), popped(1, 200)},
		{"the last hop", nil, down(ours(nil, currentKey, childMAC, true), 0), popped(0, 0)},
		{"the longest way down", nil, down(ours(hopsBelow(15), currentKey, childMAC, false), 480), popped(15, 480)},
		{"the previous key", nil, down(ours(hopsBelow(1), previousKey, childMAC, false), 200), popped(1, 200)},
		{"a location edited since", func(s *site) { s.port.Hop.Digest++ }, down(mine, 200), popped(1, 200)},
		{"no uplink is needed", func(s *site) { s.node.Uplink = Uplink{} }, down(mine, 200), popped(1, 200)},
		{"port 0 is the daemon", nil, forDaemon, result{consumed, "delivered", forDaemon}},
		{"a changed source", nil, with(down(mine, 200), 30+37, 0xFF), drop("tag")},
		{"another connection's chain", nil, with(down(mine, 200), 22, 0xFF), drop("tag")},
		{"a changed tag beneath", nil, with(down(mine, 200), 30+48+40, ^mine[88]), drop("tag")},
		{"an unknown key", nil, down(ours(nil, HopKey{Number: 9}, childMAC, true), 9), drop("key_number")},
		{"a key we never had", func(s *site) { s.node.Previous = nil }, down(ours(nil, HopKey{}, childMAC, true), 9), drop("key_number")},
		{"another node's hop", nil, down(hopsBelow(2), 9), drop("other_node")},
		{"nothing to pop", nil, down(nil, 9), drop("chain_length")},
		{"a port that is gone", nil, down(ours(nil, currentKey, childMAC, true, func(h *chain.Hop) { h.Port = 7 }), 9), drop("no_exit")},

		{"a solicitation", nil, link(chain.Group(), 1, OfferSize), offer},
		{"one shorter than its answer", nil, link(chain.Group(), 1, OfferSize-1), drop("truncated")},
		{"one on the LAN above", upstream, link(chain.Group(), 1, OfferSize), drop("upstream")},
		{"a probe there", upstream, link(portMAC, 3, 100), offer},
		{"any other link frame", nil, link(chain.Group(), 77, 480), result{consumed, "delivered", link(chain.Group(), 77, 480)}},

		{"another Ethertype", nil, with(plain, 13, 0xB6), result{ignored, "", with(plain, 13, 0xB6)}},
		{"another subtype", nil, with(plain, 14, 0x46), result{ignored, "", with(plain, 14, 0x46)}},
		{"for somebody else", nil, with(plain, 5, 0x77), drop("destination")},
		{"an up frame to the group", nil, bare(frame(chain.Up, terminalMAC, chain.Group(), nil, nil)), drop("destination")},
		{"from a group", nil, with(plain, 6, 3), drop("source")},
		{"version 2", nil, with(plain, 15, 2), drop("version")},
		{"kind 4", nil, with(plain, 16, 4), drop("kind")},
		{"17 hops", nil, with(plain, 17, 17), drop("oversized")},
		{"481 bytes", nil, with(append(plain, payload(300)...), 20, 1, 0xE1), drop("oversized")},
		{"half a header", nil, plain[:22], drop("truncated")},
		{"a byte short", nil, plain[:len(plain)-1], drop("truncated")},
	} {
		t.Run(test.name, func(t *testing.T) {
			s := usual
			if test.site != nil {
				test.site(&s)
			}
			s.install(t, d)
			for _, xdp := range []bool{false, true} {
				if diff := cmp.Diff(test.want, run(t, d, xdp, test.in)); diff != "" {
					t.Errorf("xdp=%v (-want +got):\n%s", xdp, diff)
				}
			}
		})
	}
}
