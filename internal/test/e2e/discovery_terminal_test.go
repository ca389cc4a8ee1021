package e2e

import (
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/plane/link"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
	"github.com/emsvc/emsvc/internal/sys/ether"
)

// fakePONA answers terminals on a port as a PONA would, and delivers the messages that they send.
func fakePONA(s *lab.Site, port lab.Port) <-chan connection.Message {
	var socket *ether.Socket
	lab.Must(port.Host.Do(func() (err error) { socket, err = ether.Listen(chain.Ethertype); return err }))
	s.Defer(func() { _ = socket.Close() })
	secret := sitekey.NewSecret(sitekey.Key{1})
	conns := map[chain.ConnectionID]*connection.Conn{}
	messages := make(chan connection.Message, 64)
	answer := func(f chain.Frame) []chain.Frame {
		if f.Kind == chain.Link {
			f.Payload = link.Offer{Node: port.Address, Port: 1, SiteKey: secret.Keys().Sealing}.Encode()
			return []chain.Frame{f}
		}
		f.Chain = f.Chain.Push(chain.Hop{Node: port.Address, Port: 1}, chain.Key{}, f.Connection)
		if conns[f.Connection] == nil {
			keys, err := connection.AcceptKeys(f, secret.Unsealer)
			if err != nil {
				return nil
			}
			conns[f.Connection] = connection.Accept(keys)
		}
		if received, _ := conns[f.Connection].Receive(time.Now(), f); received.Message != nil && len(messages) < cap(messages) {
			messages <- *received.Message
		}
		return conns[f.Connection].Flush(time.Now())
	}
	go func() {
		for ifindex, f, err := socket.Receive(); err == nil; ifindex, f, err = socket.Receive() {
			for _, reply := range answer(f.Frame) {
				reply.Chain = nil
				_ = socket.Send(ifindex, ether.Frame{Destination: f.Source, Source: port.Address, Frame: reply}) // The terminal repeats its request after a loss.
			}
		}
	}()
	return messages
}

func TestTerminalReportsItsSwitchAndPosition(t *testing.T) {
	play(t, func(s *lab.Site) {
		between := s.Switch("switch")
		caller := s.Host("caller")
		messages := fakePONA(s, between.Plug(s.Host("pona"), "eth0"))
		await := func(what string, is func(connection.Message) bool) (m connection.Message) {
			for m = lab.Receive(s, what, messages); !is(m); {
				m = lab.Receive(s, what, messages)
			}
			return m
		}
		// The call does not use this interface, so the terminal must not report its address.
		idle, _ := s.Cable(caller, "eth0", s.Host("elsewhere"), "eth0")
		idle.AddAddress("203.0.113.7/24")
		between.Plug(caller, "eth1").AddAddress("198.51.100.7/24")
		// The terminal misses the switch's first LLDP frame, and the next is an hour away. It must therefore solicit one.
		theirs := startLLDPD(t, s, between.Host, "configure lldp tx-interval 3600\nunconfigure med fast-start", "-I", "caller", "-C", "caller")
		s.Await("the switch has spoken", func() bool { return !strings.Contains(theirs.cli("-f keyvalue show statistics summary"), "tx=0") })
		receiver := startGPSD(t, s, caller, 33.5, 71.75)

		// The switch is frozen until the call has come, which shows that a call does not wait for LLDP.
		lab.Must(syscall.Kill(-theirs.PID(), syscall.SIGSTOP))
		phone := caller.SOS("call", "112", "--gpsd", gpsdAddress)
		first := await("the call", func(m connection.Message) bool { return m.Type == connection.Call })
		lab.Expect(first.Chassis == "", "the call has waited for LLDP")
		lab.Must(syscall.Kill(-theirs.PID(), syscall.SIGCONT))
		m := await("all that it sees", func(m connection.Message) bool { return m.Chassis != "" && near(m.Position.Position(), 33.5, 71.75) })
		lab.Expect(m.Type == connection.Whereabouts && m.CallID == first.CallID && m.ChassisPort == "caller" && m.Address == "198.51.100.7", "it says %+v", m)
		expectText("the switch's chassis", theirs.cli("show chassis"), "mac "+m.Chassis)
		receiver.moveTo(33.501, 71.75)
		await("the move", func(m connection.Message) bool { return m.Chassis != "" && near(m.Position.Position(), 33.501, 71.75) })
		phone.Kill()

		// The switch still knows a terminal that has lost its saved state. The terminal must get a frame from it even so.
		lab.Must(os.Remove(caller.File("sos/neighbour-eth1")))
		phone = caller.SOS("call", "112")
		await("the switch again", func(m connection.Message) bool { return m.CallID != first.CallID && m.Chassis != "" })
		phone.Kill()

		// The next run uses the saved neighbour, since the switch is silent and gpsd is dead.
		theirs.Stop()
		receiver.Kill()
		post := func() connection.Message {
			phone := caller.SOS("message", "112", "help", "--gpsd", gpsdAddress)
			defer phone.Kill()
			text := await("the text", func(m connection.Message) bool { return m.Type == connection.Post })
			if text.Address != "" { // The address is usually in the first message, but the message does not wait for it.
				return text
			}
			return await("what it sees", func(m connection.Message) bool { return m.CallID == text.CallID && m.Address != "" })
		}
		again := post()
		lab.Expect(again.Chassis == m.Chassis && again.ChassisPort == "caller", "the next run says %+v", again)

		lab.Must(between.SetUp("caller", false))
		lab.Must(between.SetUp("caller", true))
		again = post()
		lab.Expect(again.Chassis == "", "after the cable was out it says %+v", again)
	})
}
