package airtime

import (
	"time"

	"github.com/emsvc/emsvc/chain"
)

// Counts are what has become of requests and streams.
type Counts struct{ Granted, Borrowed, Refused, Preempted, Malformed, Stranger, Unsent uint64 }

// desk answers the requests of all radios. It has no sockets and no clock.
type desk struct {
	config  Config
	ledgers map[int]ledger // by radio
	counts  Counts
}

// hear takes a station's frame, and returns those to send.
func (d *desk) hear(radio int, f Frame) (send []Frame) {
	l, s := d.ledgers[radio], stream{f.BSSID, f.From, f.Spec, f.Precedence}
	if f.Action == Delete {
		d.ledgers[radio] = l.without(s.is)
		return nil
	}
	response := Frame{To: f.From, From: f.BSSID, BSSID: f.BSSID, Action: Response, Token: f.Token, Code: Invalid, Spec: f.Spec}
	if response.Spec.MediumTime = 0; s.time() == 0 {
		d.counts.Refused++
		return []Frame{response}
	}
	admitted, displaced := l.admit(s, d.config)
	if !admitted {
		d.counts.Refused++
		response.Code = Declined
		return []Frame{response}
	}
	if d.counts.Granted++; l.time() > max(share(d.config.Streams), d.ledgers[radio].time()) {
		d.counts.Borrowed++
	}
	d.ledgers[radio] = l
	for _, victim := range displaced {
		d.counts.Preempted++
		send = append(send, victim.deletion(NoBandwidth))
	}
	response.Code, response.Spec.MediumTime = Granted, uint16((f.Spec.cost()+mediumTimeUnit-1)/mediumTimeUnit)
	return append(send, response)
}

func (d *desk) end(over func(stream) bool) {
	for radio, l := range d.ledgers {
		d.ledgers[radio] = l.without(over)
	}
}

func (d *desk) left(bssid, station chain.MAC) {
	d.end(stream{bssid: bssid, station: station}.sameStation)
}

// review ends the streams of stations that have gone, or have been silent for longer than they said they would be.
func (d *desk) review(look func(bssid, station chain.MAC) (joined bool, silent time.Duration)) (send []Frame) {
	d.end(func(s stream) bool {
		joined, silent := look(s.bssid, s.station)
		idle := joined && s.spec.Inactivity > 0 && silent > time.Duration(s.spec.Inactivity)*time.Microsecond
		if idle {
			send = append(send, s.deletion(TimedOut))
		}
		return !joined || idle
	})
	return send
}
