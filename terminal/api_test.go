package terminal_test

import (
	"errors"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/location"
	"github.com/emsvc/emsvc/terminal"
)

// This file imports no internal package, so it uses the API only as another module can.

var (
	phoneMAC = chain.MAC{2, 0, 0, 0, 0, 1}
	testCall = terminal.Request{Dial: "test"}
	proxied  = terminal.Proxied{
		Phone: terminal.PhoneIdentity{Source: phoneMAC, MAC: phoneMAC, Name: "desk", Place: location.Civic{}},
		Links: []terminal.ProxyLink{{Ifindex: 1, Source: phoneMAC}},
	}
)

func openProxy(t *testing.T, send func(int, terminal.Frame) error) terminal.Proxy {
	t.Helper()
	p, err := terminal.OpenProxy(terminal.Config{StateDir: t.TempDir()}, proxied, send)
	expectError(t, "OpenProxy", err, nil)
	return p
}

func discard(int, terminal.Frame) error { return nil }

func expectError(t *testing.T, what string, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Errorf("%s returned %v, want %v", what, got, want)
	}
}

// checkClosed calls every method of a terminal that was closed during a call.
func checkClosed(t *testing.T, closed *terminal.Terminal) {
	t.Helper()
	expectError(t, "Call", closed.Call(testCall), terminal.ErrClosed)
	_, err := closed.Services(t.Context())
	expectError(t, "Services", err, terminal.ErrClosed)
	expectError(t, "Type", closed.Type("x"), terminal.ErrNoCall)
	expectError(t, "Send", closed.Send("x"), terminal.ErrNoCall)
	expectError(t, "Press", closed.Press("1"), terminal.ErrNoCall)
	closed.Answer()
	closed.Hangup()
	closed.Speak(new([terminal.PacketSamples]int16))
	closed.SendPacket(make([]byte, 172))
	closed.SendVideo([]byte{0, 0, 0, 1, 0x65, 1}, 0)
	if progress, _ := closed.Progress(); progress != terminal.NoCall || !closed.CallbackUntil().IsZero() {
		t.Errorf("the progress is %v, and callbacks can come until %v", progress, closed.CallbackUntil())
	}
	expectError(t, "a second Close", closed.Close(), nil)

	var events []terminal.Event
	for event := range closed.Events() {
		events = append(events, event)
	}
	if len(events) != 1 || events[0].Kind != terminal.Ended || events[0].Reason != terminal.HungUp {
		t.Errorf("the events are %+v, want only the hang-up", events)
	}
	select {
	case <-closed.Audio():
		t.Error("the audio channel is closed")
	case <-closed.Packets():
		t.Error("the packet channel is closed")
	case <-closed.Video():
		t.Error("the video channel is closed")
	default:
	}
}

func TestEveryMethodOfAProxyIsSafeAfterClose(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var sent []terminal.Frame
		p := openProxy(t, func(_ int, f terminal.Frame) error {
			sent = append(sent, f)
			return nil
		})
		expectError(t, "Call", p.Call(testCall), nil)
		expectError(t, "Close", p.Close(), nil)
		if len(sent) != 1 || sent[0].Source != phoneMAC || sent[0].Destination != chain.Group() {
			t.Fatalf("the proxy sent %+v, want one solicitation", sent)
		}
		p.SpeakFor(proxied)
		p.Receive(1, terminal.Frame{Source: phoneMAC, Frame: chain.Frame{Kind: chain.Down}})
		checkClosed(t, p.Terminal)
		if len(sent) != 1 {
			t.Errorf("the proxy sent %+v after Close", sent[1:])
		}
	})
}

func TestCloseEndsAWaitForServicesAndMayRaceWithItself(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := openProxy(t, discard)
		var running sync.WaitGroup
		running.Go(func() {
			_, err := p.Services(t.Context())
			expectError(t, "Services", err, terminal.ErrClosed)
		})
		synctest.Wait()
		for range 3 {
			running.Go(func() { expectError(t, "Close", p.Close(), nil) })
		}
		running.Wait()
	})
}

func TestAPanicStopsOnlyItsOwnProxy(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		frames := 0
		broken, healthy := openProxy(t, func(int, terminal.Frame) error {
			frames++
			if frames == 2 { // The proxy's own goroutine repeats the solicitation.
				panic("a bug")
			}
			return nil
		}), openProxy(t, discard)
		expectError(t, "Call", broken.Call(testCall), nil)
		if event, open := <-broken.Events(); open {
			t.Errorf("got %+v, want a closed channel", event)
		}
		expectError(t, "Call after the panic", broken.Call(testCall), terminal.ErrClosed)
		expectError(t, "another proxy's Call", healthy.Call(testCall), nil)
		expectError(t, "Close", errors.Join(broken.Close(), healthy.Close()), nil)
	})
}
