package gpsd

import (
	"encoding/json"
	"math"
	"time"

	"github.com/emsvc/emsvc/location"
)

const (
	// minInterval is the least time between position changes. Each change alters the node's hop, which makes the PONA
	// validate the chain of every call again.
	minInterval = 2 * time.Second
	// minMove, in metres, is larger than the drift of a stationary receiver.
	minMove = 10
	// minClimb is larger, because altitude is about half as accurate.
	minClimb = 2 * minMove

	mode2D, mode3D  = 2, 3
	metresPerDegree = 111_320
)

// report is the part of gpsd_json(5) that we read: a TPV, or a POLL with several.
type report struct {
	Class         string
	Device        string
	Mode          int
	Lat, Lon      *float64
	AltHAE        *float64 // above the ellipsoid, as PIDF-LO has it
	Eph, Epx, Epy float64
	TPV           []report
}

func (r report) position() (p location.Position, ok bool) {
	p = location.Position{Latitude: r.Lat, Longitude: r.Lon, Radius: math.Ceil(max(r.Eph, math.Hypot(r.Epx, r.Epy)))}
	if r.Mode == mode3D {
		p.Altitude = r.AltHAE
	}
	return p, r.Mode >= mode2D && p.Known() && location.Location{Position: p}.Check() == nil
}

// track turns gpsd's reports into a position that changes only on a real move.
type track struct {
	State
	device  string // the device with the fix; gpsd may have others without one
	changed time.Time
}

// read processes one line from gpsd, and reports whether it had a fix.
func (t *track) read(now time.Time, line []byte) (fixed bool) {
	var outer report
	if json.Unmarshal(line, &outer) != nil {
		return false
	}
	for _, r := range append(outer.TPV, outer) {
		p, ok := r.position()
		switch {
		case r.Class != "TPV":
		case ok:
			fixed = true
			t.device, t.Problem = r.Device, ""
			if !t.Position.Known() || now.Sub(t.changed) >= minInterval && moved(t.Position, p) {
				t.Position, t.changed = p, now
			}
		case r.Mode < mode2D && r.Device == t.device:
			t.Problem = noFix
		}
	}
	return fixed
}

// moved reports whether the position has changed by more than the noise, or its accuracy has changed greatly.
func moved(from, to location.Position) bool {
	east := math.Remainder(*to.Longitude-*from.Longitude, 360) * math.Cos(*from.Latitude*math.Pi/180)
	gap, noise := math.Hypot(*to.Latitude-*from.Latitude, east)*metresPerDegree, to.Radius/2
	better, worse := min(from.Radius, to.Radius), max(from.Radius, to.Radius)
	accuracyChanged := to.Radius > 0 && worse > 2*better+minMove
	climbed := from.Altitude != nil && to.Altitude != nil && math.Abs(*to.Altitude-*from.Altitude) > max(minClimb, 2*noise)
	return gap > max(minMove, noise) || accuracyChanged || climbed
}
