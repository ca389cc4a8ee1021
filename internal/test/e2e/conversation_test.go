package e2e

import (
	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/internal/lab/psap"
	"github.com/emsvc/emsvc/internal/voip/audio"
)

// conversation is a call that stays up while a test does something to the site.
type conversation struct {
	name        string // It starts each failure message, as in "the terminal's call".
	atPSAP      *psap.Call
	callerHeard func() []int16 // It returns all the audio that the caller has received so far.
}

// expectSpeech waits until each end has heard the other's tone anew, and checks that the SIP dialog is intact.
func (c conversation) expectSpeech(s *lab.Site) {
	awaitTone(s, "the PSAP hears the caller in "+c.name, c.atPSAP.Heard, lab.CallerPitch)
	awaitTone(s, "the caller hears the PSAP in "+c.name, c.callerHeard, lab.PSAPPitch)
	lab.Expect(len(c.atPSAP.Requests("BYE")) == 0, "%s: the PSAP got a BYE", c.name)
	lab.Expect(len(c.atPSAP.Faults()) == 0, "%s: the PSAP refused %q", c.name, c.atPSAP.Faults())
}

// expectRoom checks the location in the INVITE, and in each later request of the dialog that has one.
func (c conversation) expectRoom(floor, room string) {
	lab.ExpectPlace(c.atPSAP, floor, room)
	for _, update := range c.atPSAP.Updates() {
		if update.Header("Geolocation") != "" {
			lab.ExpectPlace(update, floor, room)
		}
	}
}

// awaitTone waits until a recording has grown by a quarter of a second, and ends in a clean tone of that length.
func awaitTone(s *lab.Site, what string, heard func() []int16, pitch float64) {
	const window = 8000 / 4
	before := len(heard())
	s.Await(what, func() bool {
		samples := heard()
		return len(samples) >= before+window && audio.Share(samples[len(samples)-window:], pitch) > 0.9
	})
}
