package call

import (
	"github.com/emsvc/emsvc/internal/pona/binding"
	"github.com/emsvc/emsvc/internal/pona/callevent"
	"github.com/emsvc/emsvc/internal/pona/health"
	"github.com/emsvc/emsvc/internal/pona/locator"
	"github.com/emsvc/emsvc/location"
	"github.com/emsvc/emsvc/sip"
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

// locationUpdater keeps the PSAP's idea of a caller's location current. The session's lock guards it.
type locationUpdater struct {
	call *call
	// place and claimed are what the PSAP was last sent. inputs are what the location was last worked out from.
	place   location.Location
	claimed location.Position
	inputs  locationInputs
}

// noteSent records the location in a request to the PSAP.
func (u *locationUpdater) noteSent(e *sip.Emergency) { u.place, u.claimed = e.Place, e.Claim }

// update sends the PSAP a new location if the caller is no longer where the PSAP was told.
func (u *locationUpdater) update() {
	c := u.call
	if c.state != active || c.kind == testCall {
		return
	}
	s := c.session
	inputs := s.locationInputs()
	if inputs == u.inputs {
		return
	}
	u.inputs = inputs
	d := s.describe(c.id)
	e := &d.emergency
	if u.place.Civic == e.Place.Civic && !hasMoved(u.place.Position, e.Place.Position) && !hasMoved(u.claimed, e.Claim) {
		u.report(&d, callevent.PathChanged)
		return
	}
	u.report(&d, callevent.PlaceChanged)
	u.noteSent(e)
	s.Health.Count(health.LocationUpdated)
	c.dialog.Relocate(*e)
}

// noteCallbackAnswered records where a callback was answered. The PSAP needs no
// update, because it was sent no location in this dialog that a move could have outdated.
func (u *locationUpdater) noteCallbackAnswered() {
	c := u.call
	d := c.session.describe(c.id)
	u.report(&d, callevent.FoundForCallback)
	u.noteSent(&d.emergency)
}

func (u *locationUpdater) report(d *description, how callevent.Move) {
	c := u.call
	to := d.location()
	c.session.observe(func(o callevent.Observer) { o.Moved(c.incident, to, how) })
}

func hasMoved(from, to location.Position) bool {
	distance, bothKnown := from.Gap(to)
	return bothKnown && distance > minMove || from.Known() != to.Known()
}
