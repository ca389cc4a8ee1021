package terminal

import (
	"cmp"
	"time"

	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/sys/lldp"
	"github.com/emsvc/emsvc/location"
)

const (
	// observationLifetime is how long an observation is used. The terminal may have roamed since an older one.
	observationLifetime = 3 * time.Second
	// maxSetUpIDs is how many bytes of LLDP IDs still leave the usual set-up in one frame. Longer IDs follow the set-up.
	maxSetUpIDs = 128
)

// observation is what one interface shows of where the terminal is.
type observation struct {
	bssid, address string
	neighbour      lldp.ID
}

// locationInputs are all that the terminal has found out about its location so far. No call waits for them.
type locationInputs struct {
	observations map[int]observation // by ifindex
	observedAt   time.Time
	position     location.LCI // from gpsd
	proxied      *Proxied     // nil unless the terminal is a proxy for a phone
}

// reportedLocation is what a call tells the PONA about where the caller is.
type reportedLocation struct {
	observation
	position location.LCI
	phone    connection.Phone
}

func (r reportedLocation) addTo(m connection.Message) connection.Message {
	m.Position, m.Phone = r.position, r.phone
	m.BSSID, m.Address = r.bssid, r.address
	m.Chassis, m.ChassisPort = r.neighbour.Chassis, r.neighbour.Port
	return m
}

func (c *call) currentLocation(now time.Time) reportedLocation {
	r := reportedLocation{observation: c.reported.observation, position: c.inputs.position}
	if now.Sub(c.inputs.observedAt) < observationLifetime {
		r.observation = c.inputs.observations[c.line.path.ifindex]
	}
	if proxied := c.inputs.proxied; proxied != nil {
		r.phone = proxied.Phone
		r.address = cmp.Or(r.address, proxied.Address)
	}
	if c.request != nil {
		r.position = cmp.Or(r.position, c.request.Position)
	}
	return r
}

// sendSetUp sends the call's set-up, with what is known of the location by now.
func (c *call) sendSetUp(now time.Time) {
	c.reported = c.currentLocation(now)
	if id := c.reported.neighbour; c.request.Type == connection.Call && len(id.Chassis)+len(id.Port) > maxSetUpIDs {
		c.reported.neighbour = lldp.ID{}
	}
	c.line.target, c.line.number = c.request.Target, c.request.Number
	c.line.conn.Send(c.reported.addTo(*c.request))
}

// reportLocation sends the whole location if any part has changed.
// It waits until other messages are acknowledged, so that changes never pile up.
func (c *call) reportLocation(now time.Time) {
	if c.line == nil || c.ringing() || c.line.conn.Pending() {
		return
	}
	if current := c.currentLocation(now); current != c.reported {
		c.reported = current
		c.line.conn.Send(current.addTo(connection.Message{Type: connection.Whereabouts, CallID: c.id}))
	}
}
