package airtime

import (
	"time"

	"github.com/emsvc/emsvc/chain"
)

// Counts are the outcomes of requests and streams. Unassociated counts frames from stations that are not associated.
type Counts struct{ Granted, Borrowed, Refused, Preempted, Malformed, Unassociated, Unsent uint64 }

// admissionController grants and refuses the requests on all radios. It has no sockets and no clock.
type admissionController struct {
	config Config
	tables map[int]reservationTable // by radio
	counts Counts
}

// receive processes a station's frame, and returns the frames to send.
func (c *admissionController) receive(radio int, f Frame) (send []Frame) {
	table, s := c.tables[radio], stream{f.BSSID, f.From, f.Spec, f.Precedence}
	if f.Action == Delete {
		c.tables[radio] = table.without(s.is)
		return nil
	}
	response := Frame{To: f.From, From: f.BSSID, BSSID: f.BSSID, Action: Response, Token: f.Token, Code: Invalid, Spec: f.Spec}
	response.Spec.MediumTime = 0
	if s.time() == 0 {
		c.counts.Refused++
		return []Frame{response}
	}
	admitted, displaced := table.admit(s, c.config)
	if !admitted {
		c.counts.Refused++
		response.Code = Declined
		return []Frame{response}
	}
	c.counts.Granted++
	if table.time() > max(share(c.config.Streams), c.tables[radio].time()) {
		c.counts.Borrowed++
	}
	c.tables[radio] = table
	for _, victim := range displaced {
		c.counts.Preempted++
		send = append(send, victim.deletion(NoBandwidth))
	}
	response.Code, response.Spec.MediumTime = Granted, uint16((f.Spec.cost()+mediumTimeUnit-1)/mediumTimeUnit)
	return append(send, response)
}

// end removes the selected streams from all radios.
func (c *admissionController) end(over func(stream) bool) {
	for radio, table := range c.tables {
		c.tables[radio] = table.without(over)
	}
}

func (c *admissionController) removeStation(bssid, station chain.MAC) {
	c.end(stream{bssid: bssid, station: station}.sameStation)
}

// expire ends the streams of stations that have left, or have been silent for longer than their inactivity interval.
func (c *admissionController) expire(lookUp func(bssid, station chain.MAC) (joined bool, silent time.Duration)) (send []Frame) {
	c.end(func(s stream) bool {
		joined, silent := lookUp(s.bssid, s.station)
		idle := joined && s.spec.Inactivity > 0 && silent > time.Duration(s.spec.Inactivity)*time.Microsecond
		if idle {
			send = append(send, s.deletion(TimedOut))
		}
		return !joined || idle
	})
	return send
}
