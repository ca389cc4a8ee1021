package e2e

import (
	"fmt"
	"math/rand/v2"
	"syscall"
	"testing"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/internal/lab/psap"
	"github.com/emsvc/emsvc/internal/sys/ether"
	"github.com/emsvc/emsvc/terminal"
)

// noise returns a generator of frames of every kind, with random sources and connection IDs. Each of its set-ups costs the PONA a
// key exchange.
func noise(to chain.MAC) func() []byte {
	source := rand.NewChaCha8([32]byte{})
	random := rand.New(source)
	return func() []byte {
		f := ether.Frame{Destination: to, Frame: chain.Frame{Kind: chain.Up, Payload: make([]byte, 120)}}
		_, _ = source.Read(f.Source[:])
		_, _ = source.Read(f.Payload)
		f.Source[0] = 6
		f.Payload[0] = byte(1 + random.IntN(2))
		f.Payload[1] = 1
		f.Connection = chain.ConnectionID(random.Uint64())
		for i := range 8 {
			f.Payload[2+i] = byte(f.Connection >> (56 - 8*i))
		}
		if random.IntN(4) == 0 {
			f.Kind = chain.Link
			f.Payload[0] = byte(1 + random.IntN(8))
		}
		b, _ := f.Append(nil, chain.Ethertype)
		return b
	}
}

func TestAFloodOnOnePortHarmsNoCall(t *testing.T) {
	play(t, func(s *lab.Site) {
		pona := newTop(s)
		h := s.Host("relay")
		lan := s.Switch("lan")
		s.Cable(h, "up", pona.Host, "eth1")
		flooded := lan.Plug(h, "down")
		near, flooder := lan.Plug(s.Host("near"), "eth0"), lan.Plug(s.Host("flooder"), "eth0")
		far, _ := s.Cable(s.Host("far"), "eth0", h, "down2")
		late, _ := s.Cable(s.Host("late"), "eth0", h, "down3")
		relay := h.Relay(pona.Daemon, room("301", ""))
		relay.AwaitReady()
		connect(s, near.Host, pona.psap)
		connect(s, far.Host, pona.psap)
		meters := []*lab.Meter{s.Meter(near, pona.Daemon), s.Meter(far, pona.Daemon)}

		started := time.Now()
		before := relay.Count("pushed_tc")
		flooder.Load(40_000, noise(flooded.Address))
		relay.AwaitCount("drop_port_budget", 1)
		var up, down [2]lab.SpeechStats
		up[0], down[0] = meters[0].During(1, func() {
			up[1], down[1] = meters[1].During(150, func() { roundTrip(s, late.Host, pona.psap) })
		})
		t.Logf("on the flooded port: up %v; down %v", up[0], down[0])
		lab.Expect(100*up[0].Lost < up[0].Sent && 100*down[0].Lost < down[0].Sent, "on the flooded port: up %v; down %v", up[0], down[0])
		lab.Expect(up[1].Lost+down[1].Lost == 0, "on another port: up %v; down %v", up[1], down[1])
		passed := relay.Count("pushed_tc") - before
		allowed := uint64(300 + (2000+3*60)*time.Since(started).Seconds())
		lab.Expect(passed <= allowed, "%d frames went up, and the budgets allow %d", passed, allowed)
		lab.Expect(relay.Status().Uplink.Live, "the flood cut the uplink")
	})
}

// An unenrolled relay is a single unauthenticated sender to the node above. That node must still rate-limit the relay's ports
// separately.
func TestAFloodBelowARelayWithoutKeysSparesItsOtherPorts(t *testing.T) {
	play(t, func(s *lab.Site) {
		pona := newTop(s)
		h := s.Host("relay")
		s.Cable(h, "up", pona.Host, "eth1")
		flooder, flooded := s.Cable(s.Host("flooder"), "eth0", h, "down2")
		caller := plugTerminal(s, h)
		h.Relay(nil, room("301", "")).AwaitReady()
		flooder.Load(10_000, noise(flooded.Address))
		pona.AwaitCount("drop_source_budget", 500)
		for n := range byte(5) {
			port := lab.Port{Host: caller, Name: "eth0", Address: chain.MAC{2, 5: 77 + n}}
			rawTerminal := port.RawTerminal()
			rawTerminal.SendUp(lab.SetUp(rawTerminal.Offer)) // The set-up is sent only once, and must get through.
			s.Answer(pona.psap)
		}
	})
}

func TestSixtyCallersOnOneAccessPointAllGetThrough(t *testing.T) {
	for _, enrolled := range []bool{true, false} {
		t.Run(fmt.Sprint("enrolled ", enrolled), func(t *testing.T) {
			play(t, func(s *lab.Site) {
				pona := newTop(s)
				h := s.Host("ap")
				air := s.Switch("air")
				s.Cable(h, "up", pona.Host, "eth1")
				air.Plug(h, "down")
				var enroller *lab.Daemon
				if enrolled {
					enroller = pona.Daemon
				}
				h.Relay(enroller, room("301", "")).AwaitReady()
				var callers []*lab.Host
				for n := range 60 {
					callers = append(callers, air.Plug(s.Host(fmt.Sprint("caller", n)), "eth0").Host)
				}
				var phones []*lab.Phone
				for _, caller := range callers {
					phones = append(phones, caller.SOS("call", "112"))
					// Each process stands for a separate device, so it must not take CPU time from the PONA.
					lab.Must(syscall.Setpriority(syscall.PRIO_PGRP, phones[len(phones)-1].PID(), 19))
				}
				var calls []*psap.Call
				for range phones {
					calls = append(calls, s.Answer(pona.psap))
				}
				for i, phone := range phones {
					phone.Await(terminal.Answered)
					s.AwaitAudio(calls[i], 1)
				}
				s.AwaitAudio(calls[0], 50)
				for _, call := range calls {
					lab.Expect(call.Reception().Lost == 0, "a call lost audio: %+v", call.Reception())
				}
				lab.Expect(pona.Count("calls_placed") == 60, "60 calls became %d", pona.Count("calls_placed"))
			})
		})
	}
}

func TestThePONAIsSharedAmongSourcesAndPorts(t *testing.T) {
	play(t, func(s *lab.Site) {
		pona := newTop(s)
		caller := s.Host("terminal")
		port, _ := s.Cable(s.Host("greedy"), "eth0", pona.Host, "eth1")
		s.Cable(caller, "eth0", pona.Host, "eth2")
		awaitPort(pona.Daemon, "eth2", true)
		pona.Reload("ports = [\"eth*\"]\n[limits]\ncalls = 10\ncalls_per_source = 2" + lab.Address + lab.Routing)
		greedy := port.RawTerminal()
		for range 5 {
			greedy.SendUp(lab.SetUp(greedy.Offer))
		}
		pona.AwaitCount("calls_waited_source", 3)
		for n := range 20 {
			f := greedy.Address(lab.SetUp(greedy.Offer))
			f.Source[3] = byte(100 + n)
			greedy.Send(f)
		}
		pona.AwaitCount("calls_waited_capacity", 14)
		for range 8 {
			lab.Receive(s, "a call", pona.psap.Calls())
		}
		lab.Expect(pona.Count("calls_placed") == 8, "one port got %d of 10 places", pona.Count("calls_placed"))
		roundTrip(s, caller, pona.psap)
	})
}

func TestACallThatMustWaitIsPutThroughWhenThereIsRoom(t *testing.T) {
	play(t, func(s *lab.Site) {
		pona := newTop(s)
		first := s.Host("first")
		second := s.Host("second")
		s.Cable(first, "eth0", pona.Host, "eth1")
		s.Cable(second, "eth0", pona.Host, "eth2")
		awaitPort(pona.Daemon, "eth2", true)
		pona.Reload("ports = [\"eth*\"]\n[limits]\ncalls = 1" + lab.Address + lab.Routing)
		phone, call := connect(s, first, pona.psap)
		waiting := second.SOS("call", "112")
		waiting.Await(terminal.Calling)
		pona.AwaitAlarm("had to wait")
		lab.Expect(pona.Count("calls_placed") == 1, "it did not wait")
		hangUp(phone, call)
		s.Answer(pona.psap)
		waiting.Await(terminal.Answered)
	})
}
