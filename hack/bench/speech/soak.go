package speech

import (
	"flag"
	"fmt"
	"io"
	"time"

	"github.com/emsvc/emsvc/hack/bench/load"
	"github.com/emsvc/emsvc/hack/bench/paired"
	"github.com/emsvc/emsvc/internal/daemon/control"
	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/internal/pona"
)

var soakFor = flag.Duration("soak", 30*time.Minute, "how long the soak lasts")

// usage is the resources that a PONA uses. own is the part of its resident memory that no file backs.
type usage struct{ resident, own, goroutines, descriptors int }

func usageOf(s *load.Site) usage {
	status, err := control.Ask[pona.Status](s.PONA.Host.File("state"))
	lab.Must(err)
	pid := s.PONA.PID()
	return usage{load.Memory(pid, "VmRSS"), load.Memory(pid, "RssAnon"), status.Goroutines, load.Descriptors(pid)}
}

// Soak starts and ends calls and callbacks at a steady rate, and reports whether the PONA's use of resources grows.
func Soak(out io.Writer, _ int) error { return soak(out, *soakFor, 200*time.Millisecond) }

// soakCaller is one terminal, from its call until it is switched off.
type soakCaller struct {
	terminal       *load.Terminal
	call, callback *load.Call
}

// soakLoad has a new terminal call at each step. The terminal and the PSAP take turns to hang up, and half of the
// callers are called back.
type soakLoad struct {
	*load.Site
	invites          chan *load.Call
	callers          []*soakCaller // The newest is last.
	calls, callbacks int
}

// These are a caller's age, in steps, at each of its events.
const hangUpAt, callBackAt, leaveAt = 10, 12, 22

func (t *soakLoad) step() {
	v := &soakCaller{terminal: t.Swarm.Terminals(1)[0]}
	t.Swarm.Dial(v.terminal)
	v.call = lab.Receive(t.Site.Site, "an INVITE", t.invites)
	t.callers = append(t.callers, v)
	t.calls++
	if v := t.aged(hangUpAt); v != nil {
		t.hangUp(v, v.call, t.calls%2 == 0)
	}
	if v := t.aged(callBackAt); v != nil && t.calls%4 < 2 {
		v.callback = t.PSAP.CallBack(v.call)
		t.callbacks++
		t.Await("a callback rings", func() bool { return v.terminal.Progress().CalledBack })
	}
	if v := t.aged(leaveAt); v != nil {
		if v.callback != nil {
			t.hangUp(v, v.callback, t.calls%2 == 0)
		}
		t.Swarm.Forget(v.terminal)
		t.callers = t.callers[1:]
	}
}

// aged returns the caller that dialled a number of steps ago, or nil if there is none.
func (t *soakLoad) aged(steps int) *soakCaller {
	if steps >= len(t.callers) {
		return nil
	}
	return t.callers[len(t.callers)-1-steps]
}

func (t *soakLoad) hangUp(v *soakCaller, call *load.Call, atPSAP bool) {
	t.Await("a call is answered", func() bool { return !v.terminal.Progress().Answered.IsZero() })
	lab.Expect(v.terminal.Progress().Ended.IsZero(), "a call ended by itself: %s", v.terminal.Progress().Reason)
	before := t.PSAP.Calls()
	if atPSAP {
		t.PSAP.HangUp(call)
	} else {
		t.Swarm.HangUp(v.terminal)
	}
	t.Await("a call ends at both ends", func() bool { return t.PSAP.Calls() < before && !v.terminal.Progress().Ended.IsZero() })
}

func soak(out io.Writer, length, interval time.Duration) error {
	const samples, lines = 120, 12
	return load.Run(func(in *lab.Site) {
		s, _ := newPONA(in)
		t := soakLoad{Site: s, invites: make(chan *load.Call, 1)}
		s.PSAP.OnInvite(func(c *load.Call) { t.invites <- c })
		s.Clock.Talk(true)
		const format = "%12v%12v%12v%12v%12v%12v%12v\n"
		fmt.Fprintf(out, "\n"+format, "soak", "calls", "callbacks", "resident kB", "own kB", "goroutines", "descriptors")
		var history []usage
		var speech turn
		for began, pace := time.Now(), time.Tick(interval); len(history) < samples; <-pace {
			t.step()
			for time.Since(began) >= length*time.Duration(len(history)+1)/samples && len(history) < samples {
				u := usageOf(s)
				history = append(history, u)
				if len(history)%(samples/lines) == 0 {
					fmt.Fprintf(out, format, time.Since(began).Round(time.Second), t.calls, t.callbacks, u.resident/1000, u.own/1000, u.goroutines, u.descriptors)
				}
			}
		}
		speech.callers, speech.psap = s.Swarm.Speech(), s.PSAP.Speech()
		fmt.Fprintf(out, "  %d packets of speech arrived, of %d sent, some of them as a call ended\n", speech.heard(), speech.sent())
		reportGrowth(out, history, t.calls)
	})
}

// reportGrowth compares the last quarter of the samples with the third. By then the PONA is releasing idle connections,
// which it keeps for a minute. Bindings and call records are meant to grow, and are in memory-mapped files, so they are
// reported apart.
func reportGrowth(out io.Writer, history []usage, calls int) {
	const slack = 1.05
	quarter := len(history) / 4
	medians := func(of func(usage) int) (before, last float64) {
		var values []float64
		for _, u := range history[len(history)-2*quarter:] {
			values = append(values, float64(of(u)))
		}
		return paired.Quantile(values[:quarter], 0.5), paired.Quantile(values[quarter:], 0.5)
	}
	flat := func(name string, of func(usage) int) {
		before, last := medians(of)
		fmt.Fprintf(out, "  %-12s %.0f in the third quarter, %.0f in the last; at most %g times: %s\n", name, before, last, slack, paired.Verdict(last <= slack*before))
	}
	flat("own kB", func(u usage) int { return u.own / 1000 })
	flat("goroutines", func(u usage) int { return u.goroutines })
	flat("descriptors", func(u usage) int { return u.descriptors })
	before, last := medians(func(u usage) int { return u.resident - u.own })
	fmt.Fprintf(out, "  mapped files, with the bindings and records, grew by %.0f bytes a call\n", (last-before)*4/float64(calls))
}
