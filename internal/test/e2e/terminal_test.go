package e2e

import (
	"encoding/json"
	"path/filepath"
	"strings"
	"testing"

	"github.com/vishvananda/netlink"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/plane/link"
	"github.com/emsvc/emsvc/internal/sys/ether"
	"github.com/emsvc/emsvc/internal/util/statefile"
	"github.com/emsvc/emsvc/terminal"
)

func TestOnlyWhatIsNoEmergencyIsRefused(t *testing.T) {
	play(t, func(s *lab.Site) {
		pona, caller := direct(s)
		sos := func(args ...string) *lab.Process {
			return caller.Start("sos", append(args, "--state-dir", caller.File("sos"), "--record", caller.File("heard.wav"))...)
		}
		missing := caller.File("missing")
		for _, args := range [][]string{{"call", "tset"}, {"call", "test", "--play", missing}, {"listen", "--video", missing}, {"message", "112", " "}} {
			lab.Expect(sos(args...).Wait() == 2, "%q was not refused", args)
		}
		lab.Expect(pona.AwaitReady().Counters["calls_placed"] == 0, "a call was placed")

		phone := sos("call", "banana", "--video", missing, "--play", caller.File("voice.wav"), "--duration", "100ms", "--callback-wait", "0s")
		s.Answer(pona.psap)
		phone.Succeed()
		expectText("the log", phone.Log(), "treated as sos", "--video", "--play")
	})
}

func TestFailuresSayWhatFailed(t *testing.T) {
	play(t, func(s *lab.Site) {
		fails := func(h *lab.Host, want string, alarming bool, args ...string) {
			p := h.Start("sos", append(args, "--state-dir", h.File("sos"))...)
			lab.Expect(p.Wait() == 1 && !strings.Contains(p.Output(), "hung-up"), "%q printed %s", args, p.Output())
			expectText("the log", p.Log(), want)
			lab.Expect(strings.Contains(p.Log(), "ANOTHER WAY") == alarming, "%q logged %s", args, p.Log())
		}
		alone := s.Host("alone")
		fails(alone, "the call was not answered", true, "call", "112", "--timeout", "100ms")
		fails(alone, "the test failed", false, "call", "test", "--timeout", "100ms")

		pona, caller := direct(s)
		pona.Reload(`ports = ["eth1"]` + lab.Address + strings.ReplaceAll(lab.Routing, lab.PSAPAddress, "192.0.2.2:9"))
		fails(caller, "not delivered: no emergency centre confirmed it", true, "message", "112", "help", "--delivery-timeout", "3s")
	})
}

func TestCallbackFindsATerminalThatCameBackWithAnotherMAC(t *testing.T) {
	play(t, func(s *lab.Site) {
		pona, caller := direct(s)
		phone, call := connect(s, caller, pona.psap)
		hangUp(phone, call)
		moves := pona.Count("chains_changed")
		address := chain.MAC{2, 0, 0, 2, 0, 1}
		lab.Must(caller.SetUp("eth0", false))
		lab.Must(caller.OnLink("eth0", func(l netlink.Link) error { return netlink.LinkSetHardwareAddr(l, address[:]) }))
		lab.Must(caller.SetUp("eth0", true))
		pona.AwaitCount("chains_changed", moves+1)
		s.ExpectCallback(phone, pona.psap, call.Contact())
		for _, event := range phone.Events() {
			lab.Expect(event.Kind != terminal.Status, "the caller was told %+v", event)
		}
	})
}

func TestAnIdleTerminalAnswersItsPage(t *testing.T) {
	play(t, func(s *lab.Site) {
		pona := newTop(s)
		caller := s.Host("terminal")
		lan := s.Switch("lan")
		lan.Plug(pona.Host, "eth1")
		own, pager := lan.Plug(caller, "eth0"), lan.Plug(s.Host("pager"), "eth0")
		hangUp(connect(s, caller, pona.psap))
		files, _ := filepath.Glob(caller.File("sos/*.json"))
		lab.Expect(len(files) == 1, "the terminal keeps %v", files)
		type kept struct {
			Keys    connection.Keys `json:"keys"`
			SiteKey json.RawMessage `json:"site_key"`
			Expires json.RawMessage `json:"expires"`
		}
		saved, err := statefile.Format[kept]{Name: "terminal connection", Version: 1}.Read(files[0])
		lab.Must(err)

		page := link.Page{Origin: pager.Address}
		tap := pager.Tap()
		page.Tags[0] = saved.Keys.PageTag(page.Nonce())
		tap.Send(ether.Frame{Destination: chain.Group(), Source: pager.Address, Frame: chain.Frame{Kind: chain.Link, Payload: page.Encode()}})
		tap.First("a solicitation", func(f ether.Frame) bool { return f.Kind == chain.Link && f.Source == own.Address })
	})
}
