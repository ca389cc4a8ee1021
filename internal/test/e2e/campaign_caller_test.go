package e2e

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"time"

	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/internal/lab/psap"
	"github.com/emsvc/emsvc/internal/voip/audio"
	"github.com/emsvc/emsvc/terminal"
)

const (
	// campaignTimeout is longer than any fault that leaves a callback without a path.
	campaignTimeout = 45 * time.Second
	// attemptTimeout is how long the PSAP gives one PONA, before it tries the other.
	attemptTimeout = 4 * time.Second
)

// caller is one terminal of the campaign. Each sends a different tone, by which the PSAP recognises it.
type caller struct {
	*terminal.Terminal
	name   string
	desk   *campaignPSAP
	pitch  float64
	random *rand.Rand

	wanted atomic.Bool  // wanted is set while the PSAP calls it back.
	heard  atomic.Int64 // heard counts packets of the PSAP's speech.
}

func newCaller(s *lab.Site, number int, d *campaignPSAP, aps ...*lab.Host) *caller {
	// A multiple of 50 Hz has a whole number of periods in each packet.
	c := &caller{name: fmt.Sprint("t", number), desk: d, pitch: float64(400 + 50*number), random: rand.New(rand.NewPCG(*campaignSeed, uint64(1+number)))}
	h := s.Host(c.name)
	for _, ap := range aps {
		s.Cable(h, "to-"+ap.Name, ap, "down-"+c.name)
	}
	lab.Must(h.Do(func() (err error) {
		c.Terminal, err = terminal.Open(terminal.Config{})
		return err
	}))
	s.Defer(func() { _ = c.Close() }) // The terminal has no files to flush.
	go c.handleEvents()
	return c
}

// handleEvents sends speech, counts received speech, and answers callbacks.
func (c *caller) handleEvents() {
	voice := [terminal.PacketSamples]int16(audio.Tone(c.pitch, time.Second))
	for tick := time.Tick(20 * time.Millisecond); ; {
		select {
		case <-c.desk.ctx.Done():
			return
		case <-tick:
			c.Speak(&voice)
		case samples := <-c.Audio():
			if slices.Max(samples) > 0 {
				c.heard.Add(1)
			}
		case event, open := <-c.Events():
			if !open {
				return
			}
			if event.Kind == terminal.Callback && c.wanted.Load() {
				c.Answer()
			} else if event.Kind == terminal.Callback {
				c.desk.fail("%s rang, and nobody was calling it", c.name)
				c.Hangup()
			}
		}
	}
}

func (c *caller) work() {
	for number, more := c.desk.nextNumber(); more; number, more = c.desk.nextNumber() {
		if contact, ok := c.call(number); ok {
			c.callBack(number, contact)
		}
	}
}

func (c *caller) within(timeout time.Duration, holds func() bool) bool {
	for deadline, poll := time.Now().Add(timeout), time.Tick(20*time.Millisecond); !holds(); <-poll {
		if time.Now().After(deadline) || c.desk.ctx.Err() != nil {
			return false
		}
	}
	return true
}

// talk waits for some more speech in both directions, in any of a call's dialogs. It returns the dialog that carries the speech, or
// nil.
func (c *caller) talk(packets int, timeout time.Duration, dialogs func() []*psap.Call) (carrier *psap.Call) {
	heard := c.heard.Load()
	had := map[*psap.Call]int{}
	for _, call := range dialogs() {
		had[call] = call.Reception().Packets
	}
	if !c.within(timeout, func() bool {
		return c.heard.Load() >= heard+int64(packets) && slices.ContainsFunc(dialogs(), func(call *psap.Call) bool {
			carrier = call
			return call.Reception().Packets >= had[call]+packets
		})
	}) {
		return nil
	}
	if samples := carrier.Heard(); audio.Share(samples[len(samples)-min(len(samples), 5*terminal.PacketSamples):], c.pitch) < 0.9 {
		c.desk.fail("the PSAP wanted %s, and heard somebody else", c.name)
	}
	return carrier
}

// converse talks for up to a second and a half, and hangs up. It returns the call's last dialog.
func (c *caller) converse(kind, number string, began time.Time, dialogs func() []*psap.Call) *psap.Call {
	call := c.talk(5, campaignTimeout, dialogs)
	if call != nil {
		c.desk.took(kind, began)
		call = c.talk(5+c.random.IntN(70), campaignTimeout, dialogs)
	}
	if call == nil {
		c.desk.fail("one of the %s of %s, %s, has no speech; its dialogs: %s", kind, c.name, number, statesOf(dialogs()))
	}
	c.Hangup()
	for i, dialog := range dialogs() {
		call = dialog
		if i > 0 {
			c.desk.count("made again")
		}
		if len(dialog.Requests("INVITE")) > 0 {
			c.desk.count("with a re-INVITE")
		}
		if !c.within(attemptTimeout, dialog.Over) {
			c.desk.count("left for the PSAP to end")
			_ = dialog.Hangup() // The call's PONA may be dead.
		}
		if faults := dialog.Faults(); len(faults) > 0 {
			c.desk.count("with a stale request refused")
		}
	}
	return call
}

func statesOf(dialogs []*psap.Call) (text string) {
	for _, d := range dialogs {
		text += fmt.Sprintf("[ended %v, %d re-INVITEs, %d packets, faults %v]", d.Over(), len(d.Requests("INVITE")), d.Reception().Packets, d.Faults())
	}
	return text
}

func (c *caller) call(number string) (contact string, ok bool) {
	began := time.Now()
	if err := c.Call(terminal.Request{Dial: "112", Number: number}); err != nil {
		c.desk.fail("%s cannot call: %v", c.name, err)
		return "", false
	}
	if call := c.converse("calls", number, began, func() []*psap.Call { return c.desk.callsFrom(number) }); call != nil {
		return call.Contact(), true
	}
	return "", false
}

// callBack calls back through the two PONAs in turn, as a PSAP does when one name has two addresses.
func (c *caller) callBack(number, contact string) {
	c.wanted.Store(true)
	defer c.wanted.Store(false)
	site := c.desk.site
	began := time.Now()
	earlier := len(c.desk.callsFrom(number))
	at := pick(c.random, []*lab.PairedPONA{site.West, site.East})
	tries := 0
	for pace := time.Tick(250 * time.Millisecond); time.Since(began) < campaignTimeout && c.desk.ctx.Err() == nil; <-pace {
		tries++
		at = site.Other(at)
		if callback := c.try(at.RewriteContact(contact)); callback != nil {
			c.desk.count([]string{"callbacks at the first try", "callbacks at the other PONA", "callbacks at a later try"}[min(tries, 3)-1])
			c.converse("callbacks", number, began, func() []*psap.Call { return append([]*psap.Call{callback}, c.desk.callsFrom(number)[earlier:]...) })
			return
		}
	}
	c.desk.fail("no callback reached %s, %s, in %d tries", c.name, number, tries)
}

func (c *caller) try(uri string) *psap.Call {
	callback, err := c.desk.psap.CallBack(uri, lab.PSAPPitch)
	if err != nil {
		c.desk.count("tries unreachable")
		return nil
	}
	status := 0
	select {
	case status = <-callback.Outcome():
	case <-time.After(attemptTimeout):
		_ = callback.Hangup() // The call's PONA may be dead.
		select {
		case status = <-callback.Outcome(): // An answer may have crossed the CANCEL.
		case <-time.After(time.Second):
		}
	}
	if status != 200 {
		c.desk.count(fmt.Sprint("tries with status ", status))
		return nil
	}
	return callback
}
