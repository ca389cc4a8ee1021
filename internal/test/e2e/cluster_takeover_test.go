package e2e

import (
	"os"
	"path/filepath"
	"regexp"
	"syscall"
	"testing"
	"time"

	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/internal/test/testenv"
	"github.com/emsvc/emsvc/terminal"
)

var incidentID = regexp.MustCompile(`incidentid:[^>]+`)

// logSilence logs the figures that docs/reference/performance.md gives.
func logSilence(t *testing.T, up, down time.Duration) {
	t.Helper()
	t.Logf("silence: %v up, %v down", up, down)
}

// These cases stop only the daemon. The lab's scenario "cluster" covers the loss of a whole machine.
func TestClusterTakesOverFromADaemon(t *testing.T) {
	t.Parallel()
	for name, signal := range map[string]syscall.Signal{"killed": syscall.SIGKILL, "hung": syscall.SIGSTOP, "stopped": syscall.SIGTERM} {
		t.Run(name, func(t *testing.T) {
			withPONAPair(t, true, "", func(w *pairSite) {
				first, second, _ := w.belowBoth()
				phone, call := connect(w.Site, w.caller, w.psap)
				w.AwaitSynced()
				up, down := w.TakeoverSilences(call, w.wlan, func() { first.Signal(signal) })
				logSilence(t, up, down)

				first.Signal(syscall.SIGCONT)
				if signal != syscall.SIGSTOP {
					first.Wait()
					first.Start()
				}
				first.AwaitIdle()
				w.expectUndisturbed(call, second)
				second.ExpectCount("calls_taken_over", 1)
				phone.Interrupt()
				lab.Receive(w.Site, "the caller's hang-up", call.Ended())
			})
		})
	}
}

func TestClusterCallsAgainIfThePSAPRefuses(t *testing.T) {
	withPONAPair(t, true, "", func(w *pairSite) {
		first, second, _ := w.belowBoth()
		phone, call := connect(w.Site, w.caller, w.psap)
		w.AwaitSynced()
		call.RefuseReinvite()
		died := time.Now()
		first.PowerOff()
		again := w.Answer(w.psap)
		w.AwaitAudio(again, 1)
		logSilence(t, time.Since(died), 0)
		lab.Expect(again.Header("In-Reply-To") == call.Header("Call-ID"), "the new call continues %q", again.Header("In-Reply-To"))
		lab.Expect(again.Contact() == second.RewriteContact(call.Contact()), "the new call is from %s", again.Contact())
		expectText("the new call", again.Invite(), "same incident", incidentID.FindString(call.Invite()))
		lab.ExpectPlace(again, "3", "301")
		w.expectUndisturbed(again, second)
		hangUp(phone, again)
	})
}

func TestClusterHealsAPartition(t *testing.T) {
	t.Parallel()
	for name, goesBack := range map[string]bool{"caller stays": false, "caller goes back": true} {
		t.Run(name, func(t *testing.T) {
			withPONAPair(t, true, "", func(w *pairSite) {
				w.belowEach()
				phone, call := connect(w.Site, w.caller, w.psap)
				w.AwaitSynced()
				w.Backbone.Connect(w.West.Host, false)
				holder := w.East
				up, down := w.TakeoverSilences(call, w.wlan, func() { w.roam(w.East) })
				logSilence(t, up, down)
				w.AwaitRoom(call, "302")
				if goesBack {
					holder = w.West
					up, down = w.TakeoverSilences(call, w.wlan, func() { w.roam(w.West) })
					logSilence(t, up, down)
					w.AwaitRoom(call, "301")
				}

				healed := time.Now()
				w.Backbone.Connect(w.West.Host, true)
				w.Other(holder).AwaitIdle()
				t.Logf("the other PONA let go after %v", time.Since(healed))
				w.expectUndisturbed(call, holder)
				hangUp(phone, call)
				w.ExpectCallback(phone, w.psap, w.Other(holder).RewriteContact(call.Contact()))
			})
		})
	}
}

func TestClusterTakesOverACallback(t *testing.T) {
	withPONAPair(t, true, "", func(w *pairSite) {
		first, second, _ := w.belowBoth()
		phone, call := connect(w.Site, w.caller, w.psap)
		hangUp(phone, call)
		w.AwaitSynced()
		callback := callBack(w.psap, second.RewriteContact(call.Contact()))
		expectOutcome(w.Site, callback, 200)
		w.AwaitSynced()
		up, down := w.TakeoverSilences(callback, w.wlan, second.PowerOff)
		logSilence(t, up, down)
		w.expectUndisturbed(callback, first)
		hangUp(phone, callback)
	})
}

// recorded returns the total size of baresip's recordings.
func recorded(h *lab.Host) (size int64) {
	dumps, err := filepath.Glob(h.File("dump-*-dec.wav"))
	lab.Must(err)
	for _, dump := range dumps {
		info, err := os.Stat(dump)
		lab.Must(err)
		size += info.Size()
	}
	return size
}

func TestClusterTakesOverWithBaresip(t *testing.T) {
	t.Parallel()
	testenv.Program(t, "nats-server")
	play(t, func(s *lab.Site) {
		route := viaTrunk("sip:192.0.2.2;transport=tcp", baresipProfile)
		w := &pairSite{Site: s, PONAPair: s.PONAPair(true, route), caller: s.Host("terminal"), air: s.Switch("air")}
		w.air.Plug(w.caller, "wlan0")
		first, second, _ := w.belowBoth()
		taker := (&peering{Site: s, t: t, outside: w.Centre}).baresip(lab.PSAPAddress, "")
		phone := w.caller.SOS("call", "112")
		phone.Await(terminal.Answered)
		taker.await("CALL_ESTABLISHED")
		w.AwaitSynced()
		first.PowerOff()
		second.AwaitCount("calls_taken_over", 1)
		had := recorded(w.Centre)
		s.Await("baresip hears a second more", func() bool { return recorded(w.Centre) > had+2*8000 })
		phone.Interrupt()
		taker.await("CALL_CLOSED")
		lab.Expect(second.Count("calls_made_again") == 0, "the call was made again")
	})
}
