package rtpbridge

import "github.com/emsvc/emsvc/internal/voip/codec"

// route caches what forwarding a stream's packets needs from the negotiated state. With many calls, each pointer that a
// packet follows would be a cache miss.
type route struct {
	line     *line // nil unless the active leg has negotiated this stream
	rate     int
	up, down translation
}

// translation says how to forward packets of one payload type. Each direction caches that of its latest packet.
type translation struct {
	known, carried, recoded bool
	from, to                codec.Codec
}

// reroute rebuilds the routes. It must follow every change to the codecs, to the active leg or to its lines.
func (b *Bridge) reroute() {
	for stream := range b.routes {
		b.routes[stream] = (route{})
		if b.active == nil {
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
			t.setTarget(codec.Find(r.line.agreed, func(c codec.Codec) bool { return t.from.Same(c) || isG711(t.from) && isG711(c) }))
		}
	}
	return &r.up
}

func (b *Bridge) translateDown(stream, payloadType uint8) *translation {
	r := &b.routes[stream]
	if t := &r.down; !t.known || t.from.PayloadType != payloadType {
		*t = translation{}
		t.from, t.known = r.line.codec(payloadType)
		if t.known {
			t.setTarget(b.counterpart(t.from))
		}
	}
	return &r.down
}

func (t *translation) setTarget(to codec.Codec, carried bool) {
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
