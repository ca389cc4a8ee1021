package call

import (
	"github.com/emsvc/emsvc/internal/pona/binding"
	"github.com/emsvc/emsvc/internal/pona/callevent"
	"github.com/emsvc/emsvc/internal/pona/health"
	"github.com/emsvc/emsvc/internal/pona/locator"
	"github.com/emsvc/emsvc/location"
)

// minMove is the least change of position, in metres, that counts as a move. A GPS receiver wanders while it stands still.
const minMove = 10

// locationInputs are what a caller's location is worked out from. While they stay the same, so does the location.
type locationInputs struct {
	data     locator.Version
	chain    string
	reported binding.ReportedLocation
}

func (s *session) locationInputs() locationInputs {
	hops := s.conn.Chain()
	return locationInputs{s.Locator.Version(hops, s.id), string(hops), s.reported}
}

// updateLocation sends the PSAP a new location if the caller is no longer where the PSAP was told.
func (c *call) updateLocation() {
	if c.state != active || c.kind == testCall {
		return
	}
	s := c.session
	inputs := s.locationInputs()
	if inputs == c.sent.locationInputs {
		return
	}
	c.sent.locationInputs = inputs
	d := s.describe(c.id)
	e := &d.emergency
	if c.sent.place.Civic == e.Place.Civic && !hasMoved(c.sent.place.Position, e.Place.Position) && !hasMoved(c.sent.claimed, e.Claim) {
		c.reportMove(&d, callevent.PathChanged)
		return
	}
	c.reportMove(&d, callevent.PlaceChanged)
	c.sent.noteLocation(e)
	s.Health.Count(health.LocationUpdated)
	c.dialog.Relocate(*e)
}

// noteCallbackLocation records where a callback was answered. The PSAP needs no
// update, because it was sent no location in this dialog that a move could have outdated.
func (c *call) noteCallbackLocation() {
	d := c.session.describe(c.id)
	c.reportMove(&d, callevent.FoundForCallback)
	c.sent.noteLocation(&d.emergency)
}

func (c *call) reportMove(d *description, how callevent.Move) {
	to := d.location()
	c.session.observe(func(o callevent.Observer) { o.Moved(c.incident, to, how) })
}

func hasMoved(from, to location.Position) bool {
	distance, bothKnown := from.Gap(to)
	return bothKnown && distance > minMove || from.Known() != to.Known()
}
