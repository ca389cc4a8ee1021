package rtpbridge

import (
	"cmp"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/pion/rtp"
	"github.com/pion/sdp/v3"

	"github.com/emsvc/emsvc/internal/sys/poll"
	"github.com/emsvc/emsvc/internal/voip/codec"
	"github.com/emsvc/emsvc/internal/voip/rtt"
)

// line is one media line of a leg. Without a port it is a refused one, and has only its name.
type line struct {
	leg    *Leg
	name   sdp.MediaName
	stream uint8
	port   *port

	// What we describe.
	ours      []codec.Codec
	direction string
	key       key
	muxed     bool
	languages []string

	remote  described
	agreed  []codec.Codec  // theirs, that can be carried, best first; none until there is an answer
	source  netip.AddrPort // that its RTP comes from
	heard   time.Time
	in, out cipher

	sent      sending
	received  receiving
	reportDue time.Time
	text      rtt.Receiver
	lastKey   uint32 // the timestamp of the PSAP's latest telephone event
}

func newLine(g *Leg, stream uint8, p *port, name sdp.MediaName) *line {
	return &line{leg: g, name: name, stream: stream, port: p, sent: sending{ssrc: rand.Uint32()}}
}

func (l *line) describe() *sdp.MediaDescription {
	if l.port == nil {
		return refusal(l.name)
	}
	m := mediaLine(l.name, l.port.number, l.ours)
	if l.stream == codec.AudioStream {
		m.WithValueAttribute("ptime", "20")
	}
	if m.WithPropertyAttribute(l.direction); l.muxed {
		m.WithPropertyAttribute("rtcp-mux")
	}
	if l.key != (key{}) {
		m.WithValueAttribute("crypto", l.key.String())
	}
	if languages := strings.Join(l.languages, " "); languages != "" && l.stream != codec.VideoStream { // there it would mean a sign language
		m.WithValueAttribute("hlang-send", languages).WithValueAttribute("hlang-recv", languages)
	}
	if l.leg.options.Loopback && l.stream == codec.AudioStream {
		m.WithValueAttribute("loopback", "rtp-media-loopback").WithPropertyAttribute("loopback-source")
	}
	return m
}

func (l *line) follow(d described, agreed []codec.Codec) {
	if d.address != l.remote.address {
		l.source = netip.AddrPort{}
	}
	if l.remote, l.agreed = d, agreed; l.reportDue.IsZero() {
		l.reportDue = nextReport(time.Now(), reportInterval/2)
	}
	if len(d.keys) > 0 {
		l.in.use(d.keys[0])
		l.out.use(l.key)
	} else {
		l.in.use(key{})
		l.out.use(key{})
	}
}

// auxiliary returns the PSAP's codec for telephone events or redundancy, if it goes with what was agreed.
func (l *line) auxiliary(encoding string) (codec.Codec, bool) {
	if encoding == events {
		encoding = "telephone-event/" + strconv.Itoa(l.clockRate())
	}
	return codec.Find(l.remote.codecs, func(c codec.Codec) bool { return c.Is(encoding) })
}

func (l *line) clockRate() int {
	rate, _ := strconv.Atoi(strings.Split(l.agreed[0].Encoding, "/")[1]) // it is one of the terminal's, or G.711
	return rate
}

// codec returns what a payload type of the PSAP's packets means: ours, or with some peers their own.
func (l *line) codec(payloadType uint8) (codec.Codec, bool) {
	return codec.Find(slices.Concat(l.ours, l.remote.codecs), func(c codec.Codec) bool { return c.PayloadType == payloadType })
}

// rank says how much an address is like the PSAP's. Zero is a third party's.
func (l *line) rank(from netip.AddrPort) int {
	switch {
	case !from.IsValid(): // no source yet, which must not pass for a host name in the SDP
		return 0
	case from == l.remote.address:
		return 3
	case from.Addr() == l.remote.address.Addr():
		return 2 // it need not send from the port that it listens on
	case slices.ContainsFunc(l.leg.options.Sources, func(p netip.Prefix) bool { return p.Contains(from.Addr()) }):
		return 1 // it is behind a NAT, or has several addresses
	}
	return 0
}

// hears takes one source: the best so far, or after a silence its equal, since a NAT may change its port.
func (l *line) hears(now time.Time, from netip.AddrPort) bool {
	is, was := l.rank(from), l.rank(l.source)
	return is > 0 && (from == l.source || is > was || is == was && now.Sub(l.heard) > time.Second)
}

// destination is the address in the SDP, unless that is one which cannot be reached from here (RFC 7362).
func (l *line) destination() netip.AddrPort {
	named := l.remote.address
	if l.source.IsValid() && l.source.Addr() != named.Addr() && (!named.IsValid() || named.Addr().IsPrivate() && !l.source.Addr().IsPrivate()) {
		return l.source
	}
	return named
}

// sending is the RTP stream that we send. It stays one stream when the terminal starts another.
type sending struct {
	ssrc      uint32
	sequence  uint16 // the highest so far
	timestamp uint32
	at        time.Time

	packets, octets uint32
	origin          uint32 // the terminal's SSRC
	sequenceShift   uint16
	timestampShift  uint32
	resumed         bool // another process has sent this PSAP the same stream
}

// start takes a first packet's numbers. A process that picks the call up then counts on from the last one's,
// as it must for a PSAP that holds a new SSRC's packets to be late if their numbers are lower.
func (s *sending) start(h *rtp.Header) {
	// An SRTP receiver that loses the packets before a first roll-over never catches up (RFC 4568 §6.4).
	const margin = 1024
	s.sequence, s.timestamp = h.SequenceNumber-1, h.Timestamp
	switch {
	case h.SequenceNumber < 1<<16-margin:
	case s.resumed:
		s.sequence += margin
	default:
		s.sequence -= margin
	}
}

// renumber keeps the terminal's gaps, so that the PSAP sees what was lost. It refuses a late packet: SRTP must not use a number twice.
func (s *sending) renumber(now time.Time, h *rtp.Header, rate int) bool {
	const maxGap = 3000
	if s.at.IsZero() {
		s.start(h)
	}
	step := int16(h.SequenceNumber + s.sequenceShift - s.sequence)
	wrapped := step <= 0 && now.Sub(s.at) > time.Second // during a long hold
	if s.at.IsZero() || h.SSRC != s.origin || step > maxGap || step < -maxGap || wrapped {
		passed := uint32(now.Sub(cmp.Or(s.at, now)).Seconds() * float64(rate))
		s.origin, s.sequenceShift, s.timestampShift, step = h.SSRC, s.sequence+1-h.SequenceNumber, s.timestamp+passed-h.Timestamp, 1
		h.Marker = h.Marker || rate <= 48000 // for audio, a new talkspurt
	}
	h.SequenceNumber, h.Timestamp = h.SequenceNumber+s.sequenceShift, h.Timestamp+s.timestampShift
	return step > 0
}

func (l *line) send(now time.Time, h rtp.Header, payloadType uint8, payload []byte) {
	s := &l.sent
	h.SSRC, s.sequence, s.timestamp, s.at = s.ssrc, h.SequenceNumber, h.Timestamp, now
	s.packets, s.octets = s.packets+1, s.octets+uint32(len(payload))
	buffer := poll.Borrow()
	defer buffer.Return()
	if packet, err := l.out.seal(codec.Append(buffer[:0], h, payloadType, payload), false); err == nil {
		_ = l.port.rtp.WriteTo(packet, l.destination()) // media is not sent again, whatever went wrong
	}
}
