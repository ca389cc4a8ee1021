package bpf

import (
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/sys/ether"
	"github.com/emsvc/emsvc/internal/test/testenv"
)

func drop(cause string) result { return result{dropped, "drop_" + cause, nil} }

// model says what a node must do with a frame, in terms of package chain.
func (s site) model(in []byte) result {
	f, err := ether.Decode(in, chain.Ethertype)
	if errors.Is(err, chain.ErrForeign) {
		return result{ignored, "", in}
	} else if err != nil {
		return drop(map[error]string{
			chain.ErrTruncated: "truncated", chain.ErrOversized: "oversized", chain.ErrVersion: "version", chain.ErrKind: "kind",
		}[err])
	}
	toGroup := f.Kind == chain.Link && f.Destination == chain.Group()
	switch {
	case f.Destination != s.port.Address && f.Destination != s.port.Hardware && !toGroup:
		return drop("destination")
	case !f.Source.Unicast():
		return drop("source")
	case f.Kind == chain.Up:
		return s.push(f)
	case f.Kind == chain.Down:
		return s.pop(f)
	}
	return s.link(f)
}

func (s site) push(f ether.Frame) result {
	hop := s.port.Hop
	hop.Source, hop.Edge = f.Source, f.Source != childMAC || f.Chain.Len() == 0
	switch {
	case f.Chain.Len() == chain.MaxHops:
		return drop("chain_full")
	case s.port.Upstream && hop.Edge && (s.node.Enrolled || f.Chain.Len() == 0):
		return drop("upstream")
	case s.node.Uplink == Uplink{}:
		return drop("no_way_up")
	}
	f.Chain = f.Chain.Push(hop, s.node.Key.Key, f.Connection)
	to := s.node.Uplink
	if f.Avoid != 0 && f.Avoid == s.node.Mark {
		to = s.node.Detour
	}
	f.Source, f.Destination = to.Exit.Address, to.NextHop
	return result{redirected, "pushed", bare(f)}
}

func (s site) pop(f ether.Frame) result {
	if f.Chain.Len() == 0 {
		return drop("chain_length")
	}
	top, key := f.Chain.Hop(0), s.node.Key
	if top.KeyNumber != key.Number {
		key = *s.node.Previous
	}
	switch {
	case top.Node != s.node.Address:
		return drop("other_node")
	case top.KeyNumber != key.Number:
		return drop("key_number")
	case !f.Chain.Authentic(0, key.Key, f.Connection):
		return drop("tag")
	case top.Port == chain.DaemonPort && f.Chain.Len() > 1:
		return drop("chain_length")
	case top.Port == chain.DaemonPort:
		return result{consumed, "delivered", bare(f)}
	case top.Port != portNumber:
		return drop("no_exit")
	}
	f.Source, f.Destination, f.Chain = s.port.Address, top.Source, f.Chain[chain.HopSize:]
	return result{redirected, "popped", bare(f)}
}

func (s site) link(f ether.Frame) result {
	const solicit, probe = 1, 3
	switch {
	case f.Chain.Len() > 0:
		return drop("chain_length")
	case len(f.Payload) == 0:
		return drop("truncated")
	case f.Payload[0] != solicit && f.Payload[0] != probe:
		return result{consumed, "delivered", bare(f)}
	case len(f.Payload) < OfferSize:
		return drop("truncated")
	case s.port.Upstream && f.Payload[0] == solicit:
		return drop("upstream")
	case s.node.Uplink == Uplink{}:
		return drop("no_way_up")
	}
	binary.BigEndian.PutUint16(s.node.Offer[8:], portNumber)
	f.Source, f.Destination, f.Payload = s.port.Address, f.Source, s.node.Offer[:]
	return result{redirected, "offered", bare(f)}
}

func pick[T any](random *rand.Rand, choices ...T) T { return choices[random.IntN(len(choices))] }

func randomSite(random *rand.Rand, noise *rand.ChaCha8) site {
	s := usualSite(loopback, 99)
	_, _ = noise.Read(s.node.Key.Key[:])
	_, _ = noise.Read(s.port.Hop.Position[:])
	s.port.Upstream, s.node.Enrolled, s.port.TakesXDP = random.IntN(4) == 0, random.IntN(2) == 0, random.IntN(4) > 0
	if random.IntN(10) == 0 {
		s.node.Uplink = Uplink{}
		return s
	}
	s.node.Mark = chain.Mark(random.IntN(3))
	if s.node.Mark != 0 {
		s.node.Detour = Uplink{Exit: s.node.Uplink.Exit, NextHop: chain.MAC{2, 0, 0, 0, 9, 9}}
	}
	return s
}

// randomFrame is a good frame, half of the time damaged afterwards.
func (s site) randomFrame(random *rand.Rand, noise *rand.ChaCha8) []byte {
	f := frame(chain.Kind(1+random.IntN(3)), pick(random, terminalMAC, childMAC), pick(random, portMAC, portMAC, hardwareMAC, chain.Group()),
		make(chain.Chain, pick(random, 0, 1, random.IntN(17))*chain.HopSize), make([]byte, pick(random, random.IntN(60), random.IntN(481))))
	f.Connection, f.Flags, f.Avoid = chain.ConnectionID(random.Uint64()), uint8(random.Uint32()), chain.Mark(random.IntN(4))
	_, _ = noise.Read(f.Chain)
	_, _ = noise.Read(f.Payload)
	if f.Kind == chain.Link && len(f.Payload) > 0 {
		f.Payload[0] %= 5
	}
	if f.Kind == chain.Down && f.Chain.Len() < chain.MaxHops {
		hop, key := s.port.Hop, pick(random, s.node.Key, previousKey, HopKey{Number: 7})
		hop.Source, hop.KeyNumber, hop.Port = childMAC, key.Number, pick[uint16](random, portNumber, portNumber, 0, 5)
		f.Chain = f.Chain.Push(hop, key.Key, f.Connection)
	}
	b := append(bare(f), make([]byte, pick(random, 0, random.IntN(100)))...)
	switch random.IntN(6) {
	case 0:
		b = b[:15+random.IntN(len(b)-14)]
	case 1, 2:
		b[random.IntN(min(len(b), pick(random, 30, 130)))] ^= 1 << random.IntN(8)
	}
	return b
}

func TestKernelAgreesWithGo(t *testing.T) {
	d := open(t, Options{PinDir: testenv.PinDir(t)})
	seen := map[string]bool{}
	for seed := range byte(100) {
		noise := rand.NewChaCha8([32]byte{seed})
		random := rand.New(noise)
		s := randomSite(random, noise)
		s.install(t, d)
		for range 100 {
			in, xdp := s.randomFrame(random, noise), random.IntN(2) == 0
			want := s.model(in)
			if diff := cmp.Diff(want, run(t, d, xdp, in)); diff != "" {
				t.Fatalf("seed %d, xdp=%v, frame %x (-Go +C):\n%s", seed, xdp, in, diff)
			}
			seen[want.Outcome] = true
		}
	}
	if len(seen) < 19 {
		t.Errorf("the frames met only these outcomes: %v", seen)
	}
}

func FuzzKernelAgreesWithGo(f *testing.F) {
	d := open(f, Options{PinDir: testenv.PinDir(f)})
	s, noise := usualSite(loopback, 99), rand.NewChaCha8([32]byte{})
	s.install(f, d)
	for range 20 {
		f.Add(s.randomFrame(rand.New(noise), noise)[14:], true)
	}
	f.Fuzz(func(t *testing.T, rest []byte, xdp bool) {
		in := slices.Concat(bare(frame(chain.Up, childMAC, portMAC, nil, nil))[:14], rest[:min(len(rest), 1500)])
		if diff := cmp.Diff(s.model(in), run(t, d, xdp, in)); diff != "" {
			t.Errorf("(-Go +C):\n%s", diff)
		}
	})
}
