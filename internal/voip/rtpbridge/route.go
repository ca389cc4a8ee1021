package rtpbridge

import "github.com/emsvc/emsvc/internal/voip/codec"

// route is what a stream's packets need of all that was agreed. It is worked out
// once, because with many calls each pointer that a packet follows is a cache miss.
type route struct {
	line     *line // nil unless one is in use
	rate     int
	up, down translation
}

// translation is what becomes of packets of one payload type: that of the latest.
type translation struct {
	known, carried, recoded bool
	from, to                codec.Codec
}

// reroute must follow every change to the codecs, to the active leg or to its lines.
func (b *Bridge) reroute() {
	for stream := range b.routes {
		if b.routes[stream] = (route{}); b.active == nil {
			continue
		}
		if l := b.active.line(uint8(stream)); l != nil && len(l.agreed) > 0 {
			b.routes[stream] = route{line: l, rate: l.clockRate()}
		}
	}
}

func (b *Bridge) translateUp(stream, payloadType uint8) *translation {
	r := &b.routes[stream]
	if t := &r.up; !t.known || t.from.PayloadType != payloadType {
		*t = translation{}
		t.from, t.known = codec.Find(b.codecs, func(c codec.Codec) bool { return c.Stream == stream && c.PayloadType == payloadType })
		if t.known && r.line != nil {
			t.lead(codec.Find(r.line.agreed, func(c codec.Codec) bool { return t.from.Same(c) || isG711(t.from) && isG711(c) }))
		}
	}
	return &r.up
}

func (b *Bridge) translateDown(stream, payloadType uint8) *translation {
	r := &b.routes[stream]
	if t := &r.down; !t.known || t.from.PayloadType != payloadType {
		*t = translation{}
		if t.from, t.known = r.line.codec(payloadType); t.known {
			t.lead(b.counterpart(t.from))
		}
	}
	return &r.down
}

func (t *translation) lead(to codec.Codec, carried bool) {
	t.to, t.carried, t.recoded = to, carried, carried && !to.Same(t.from)
}

func (t *translation) convert(payload []byte) []byte {
	if !t.recoded {
		return payload
	}
	from, _ := t.from.Law() // only G.711 is recoded
	to, _ := t.to.Law()
	return from.Convert(payload, to)
}
