package bpf

import "time"

// Limits are rate limits in frames per second. Zero means no limit.
type Limits struct {
	// Edge limits each port's frames from senders that are neither neighbours nor admitted. A quarter of it is reserved
	// for call set-up. One source may use an eighth, but never less than 100, or half if that is less. Solicitations
	// have a separate limit of the same size, and so do other link frames.
	Edge uint32
	// Call limits each connection that the PONA has admitted.
	Call uint32
	// Neighbour limits each neighbour's up frames, and each port's down frames. Beyond their audio, the admitted
	// connections of one port together may use a quarter of it.
	Neighbour uint32
}

func (l Limits) value() limitsValue {
	const oneCall = 100 // one call's audio, with room for signalling
	setUps := l.Edge / 4
	return limitsValue{
		SetUps: rate(setUps), Edge: rate(l.Edge - setUps), Link: rate(l.Edge),
		Source: rate(max(l.Edge/8, min(l.Edge/2, oneCall))),
		Call:   rate(l.Call), Calls: rate(l.Neighbour / 4), Neighbour: rate(l.Neighbour),
	}
}

// rate allows a burst of a tenth of a second's frames, and some more for slow rates.
func rate(perSecond uint32) rateValue {
	if perSecond == 0 {
		return rateValue{}
	}
	gap := time.Second / time.Duration(perSecond)
	return rateValue{Gap: uint32(gap), Burst: uint32(min(time.Second/10+16*gap, time.Second))}
}
