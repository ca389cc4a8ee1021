package e2e

import (
	"bytes"
	"encoding/binary"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/internal/plane/link"
	"github.com/emsvc/emsvc/internal/sys/ether"
	"github.com/emsvc/emsvc/terminal"
)

// floors is a PONA with a relay in each of two rooms. A switch can connect the terminal to either relay without a change of carrier.
type floors struct {
	top
	outside *lab.Host
	air     lab.Switch
	caller  lab.Port
}

func newFloors(s *lab.Site) floors {
	host := s.Host("pona")
	f := floors{outside: s.Outside(host), air: s.Switch("air")}
	f.top = top{host.PONA(`ports = ["eth*"]` + lab.Address + lab.Routing), f.outside.PSAP(lab.PSAPAddress)}
	f.caller = f.air.Plug(s.Host("terminal"), "eth0")
	for _, number := range []string{"301", "502"} {
		h := s.Host("r" + number)
		s.Cable(h, "up", f.Host, "eth"+number)
		f.air.Plug(h, "down")
		lab.Must(f.air.OnLink(h.Name, netlink.LinkSetNoMaster))
		h.Relay(f.Daemon, room(number, "")).Await("is verified", isVerified)
	}
	lab.Must(f.air.Join("br0", "r301"))
	return f
}

func (f floors) leave() { lab.Must(f.air.OnLink("r301", netlink.LinkSetNoMaster)) }

func (f floors) arrive() { lab.Must(f.air.Join("br0", "r502")) }

func (f floors) changeMAC() {
	lab.Must(f.caller.Host.OnLink("eth0", func(l netlink.Link) error { return netlink.LinkSetHardwareAddr(l, []byte{2, 0, 0, 2, 0, 1}) }))
}

func TestPagingFindsTheTerminal(t *testing.T) {
	for name, c := range map[string]struct{ renamed, rebooted, late bool }{
		"moved":                    {},
		"moved with another MAC":   {renamed: true},
		"back during the ringing":  {late: true},
		"rebooted during the ring": {renamed: true, rebooted: true, late: true},
	} {
		for _, medium := range []string{"voice", "text"} {
			t.Run(name+" "+medium, func(t *testing.T) {
				t.Parallel()
				play(t, func(s *lab.Site) {
					f := newFloors(s)
					phone, call := connect(s, f.caller.Host, f.psap)
					hangUp(phone, call)
					f.leave()
					if c.rebooted {
						phone.Kill()
					}
					if c.renamed {
						f.changeMAC()
					}
					if !c.late {
						f.arrive()
					}
					comeBack := func() {
						if c.late {
							f.AwaitCount("terminals_paged", 1)
							f.arrive()
						}
						if c.rebooted {
							phone = f.caller.Host.SOS("listen", "--auto-answer")
						}
					}
					if medium == "text" {
						outcome, err := f.psap.Message(call.Contact(), "hello")
						lab.Must(err)
						comeBack()
						lab.Expect(phone.Await(terminal.Text).Text == "hello" && lab.Receive(s, "the outcome", outcome) == 200, "the text went astray")
						return
					}
					callback := callBack(f.psap, call.Contact())
					lab.Receive(s, "ringing", callback.Rings())
					comeBack()
					expectOutcome(s, callback, 200)
					s.AwaitAudio(callback, 10)
					hangUp(phone, callback)
				})
			})
		}
	}
}

func TestAPageRevealsNothingToBystanders(t *testing.T) {
	t.Parallel()
	play(t, func(s *lab.Site) {
		f := newFloors(s)
		own := f.caller.Tap()
		phone, call := connect(s, f.caller.Host, f.psap)
		id := own.First("speech", lab.IsSpeech).Connection
		hangUp(phone, call)
		phone.Stop()
		bystander := lab.Port{Host: f.air.Host, Name: "r502"}.Tap()
		began := time.Now()
		lab.Receive(s, "ringing", callBack(f.psap, call.Contact()).Rings())
		awaitPages(s, bystander, 3)

		var seen []string
		for _, frame := range bystander.Frames() {
			raw, err := frame.Append(nil, chain.Ethertype)
			lab.Must(err)
			names := bytes.Contains(raw, f.caller.Address[:]) || bytes.Contains(raw, binary.BigEndian.AppendUint64(nil, uint64(id)))
			lab.Expect(!names && frame.Kind == chain.Link, "a bystander saw %x", raw)
			if page, ok := pageIn(frame); ok {
				for _, tag := range page.Tags {
					lab.Expect(!slices.Contains(seen, string(tag[:])), "two pages have the tag %x", tag)
					seen = append(seen, string(tag[:]))
				}
			}
		}
		// The PONA pages every 500 ms. A stall can only make the pages fewer.
		pages := len(seen) / link.PageTags
		elapsed := time.Since(began)
		lab.Expect(pages >= 3 && pages <= 1+int(elapsed/(500*time.Millisecond)), "there were %d pages in %v", pages, elapsed)
	})
}

// awaitPages waits until a tap has captured a number of pages.
func awaitPages(s *lab.Site, tap *lab.Tap, count int) {
	s.Await("the terminal is paged", func() bool {
		pages := slices.DeleteFunc(tap.Frames(), func(f ether.Frame) bool { return !lab.IsPage(f) })
		return len(pages) >= count
	})
}

func pageIn(f ether.Frame) (link.Page, bool) {
	message, _ := link.Decode(f.Payload) // A payload that does not decode is no page.
	page, ok := message.(link.Page)
	return page, ok
}

func TestATextIsNotConfirmedWhenACallbackGivesUp(t *testing.T) {
	t.Parallel()
	play(t, func(s *lab.Site) {
		pona, caller := direct(s)
		pona.Reload(strings.Replace(shortPaging, "1s", "5s", 1))
		phone, call := connect(s, caller, pona.psap)
		hangUp(phone, call)
		phone.Stop()
		tap := lab.Port{Host: caller, Name: "eth0"}.Tap()
		callback := callBack(pona.psap, call.Contact())
		// The text comes about halfway through the callback's paging, so that its own would last well beyond that.
		awaitPages(s, tap, 5)
		outcome, err := pona.psap.Message(call.Contact(), "hello")
		lab.Must(err)
		expectOutcome(s, callback, 480)
		caller.SOS("listen")
		lab.Expect(lab.Receive(s, "the outcome", outcome) == 480, "a text that was dropped passed for delivered")
	})
}
