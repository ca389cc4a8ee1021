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

// line is one media line of a leg. A rejected line has no port, and only its name is set.
type line struct {
	leg    *Leg
	name   sdp.MediaName
	stream uint8
	port   *port

	// These fields make the local SDP.
	ours      []codec.Codec
	direction string
	key       key
	muxed     bool
	languages []string

	remote       remoteLine
	agreed       []codec.Codec  // the remote codecs that the terminal can use, best first; none until there is an answer
	source       netip.AddrPort // where the remote RTP comes from
	lastReceived time.Time
	in, out      cipher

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
		return rejectedLine(l.name)
	}
	m := mediaLine(l.name, l.port.number, l.ours)
	if l.stream == codec.AudioStream {
		m.WithValueAttribute("ptime", "20")
	}
	m.WithPropertyAttribute(l.direction)
	if l.muxed {
		m.WithPropertyAttribute("rtcp-mux")
	}
	if l.key != (key{}) {
		m.WithValueAttribute("crypto", l.key.String())
	}
	if languages := strings.Join(l.languages, " "); languages != "" && l.stream != codec.VideoStream { // On a video line, hlang would mean a sign language.
		m.WithValueAttribute("hlang-send", languages).WithValueAttribute("hlang-recv", languages)
	}
	if l.leg.options.Loopback && l.stream == codec.AudioStream {
		m.WithValueAttribute("loopback", "rtp-media-loopback").WithPropertyAttribute("loopback-source")
	}
	return m
}

// follow applies the remote description of the line, and the codecs that were negotiated.
func (l *line) follow(d remoteLine, agreed []codec.Codec) {
	if d.address != l.remote.address {
		l.source = netip.AddrPort{}
	}
	l.remote, l.agreed = d, agreed
	if l.reportDue.IsZero() {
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

// auxiliary returns the PSAP's codec for telephone events or for redundancy, if it has one that suits the negotiated
// codec.
func (l *line) auxiliary(encoding string) (codec.Codec, bool) {
	if encoding == events {
		encoding = "telephone-event/" + strconv.Itoa(l.clockRate())
	}
	return codec.Find(l.remote.codecs, func(c codec.Codec) bool { return c.Is(encoding) })
}

func (l *line) clockRate() int {
	rate, _ := strconv.Atoi(strings.Split(l.agreed[0].Encoding, "/")[1]) // The encoding is G.711 or one of the terminal's, so it has a rate.
	return rate
}

// codec returns the codec of a received payload type. Most peers send with our numbers, but some use their own.
func (l *line) codec(payloadType uint8) (codec.Codec, bool) {
	return codec.Find(slices.Concat(l.ours, l.remote.codecs), func(c codec.Codec) bool { return c.PayloadType == payloadType })
}

// rank scores how likely an address is to be the PSAP's, from 3 for the address in its SDP to 0 for a third party.
func (l *line) rank(from netip.AddrPort) int {
	switch {
	case !from.IsValid(): // There is no source yet. That must not match an SDP that has a host name and so no address.
		return 0
	case from == l.remote.address:
		return 3
	case from.Addr() == l.remote.address.Addr():
		return 2 // A peer need not send from the port that it listens on.
	case slices.ContainsFunc(l.leg.options.Sources, func(p netip.Prefix) bool { return p.Contains(from.Addr()) }):
		return 1 // The peer is behind a NAT, or has several addresses.
	}
	return 0
}

// acceptsSource reports whether to accept RTP from an address. A line accepts one source: the best-ranked so far. After
// a second of silence it accepts another of equal rank, because a NAT may change the port.
func (l *line) acceptsSource(now time.Time, from netip.AddrPort) bool {
	is, was := l.rank(from), l.rank(l.source)
	return is > 0 && (from == l.source || is > was || is == was && now.Sub(l.lastReceived) > time.Second)
}

// destination returns the address in the SDP. If that is missing, or private while the source is public, it returns the
// source of the received RTP (RFC 7362).
func (l *line) destination() netip.AddrPort {
	named := l.remote.address
	if l.source.IsValid() && l.source.Addr() != named.Addr() && (!named.IsValid() || named.Addr().IsPrivate() && !l.source.Addr().IsPrivate()) {
		return l.source
	}
	return named
}

// sending is the state of the outgoing RTP stream. It remains one stream even if the terminal starts a new one.
type sending struct {
	ssrc      uint32
	sequence  uint16 // the highest so far
	timestamp uint32
	at        time.Time

	packets, octets uint32
	origin          uint32 // the terminal's SSRC
	sequenceShift   uint16
	timestampShift  uint32
	resumed         bool // another process has sent the same stream to this PSAP
}

// start adopts the numbers of the terminal's first packet. A process that resumes the call therefore continues from the
// previous process's numbers. Some PSAPs discard a new SSRC's packets as late if their numbers are lower.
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

// renumber maps a terminal's packet into the outgoing stream. It keeps gaps, so that the PSAP can see what was lost. It
// returns false for a late packet, because SRTP must not use a sequence number twice.
func (s *sending) renumber(now time.Time, h *rtp.Header, rate int) bool {
	const maxGap = 3000
	if s.at.IsZero() {
		s.start(h)
	}
	step := int16(h.SequenceNumber + s.sequenceShift - s.sequence)
	wrapped := step <= 0 && now.Sub(s.at) > time.Second // The numbers can wrap during a long hold.
	if s.at.IsZero() || h.SSRC != s.origin || step > maxGap || step < -maxGap || wrapped {
		passed := uint32(now.Sub(cmp.Or(s.at, now)).Seconds() * float64(rate))
		s.origin, step = h.SSRC, 1
		s.sequenceShift = s.sequence + 1 - h.SequenceNumber
		s.timestampShift = s.timestamp + passed - h.Timestamp
		h.Marker = h.Marker || rate <= 48000 // For audio, this starts a new talkspurt.
	}
	h.SequenceNumber, h.Timestamp = h.SequenceNumber+s.sequenceShift, h.Timestamp+s.timestampShift
	return step > 0
}

func (l *line) send(now time.Time, h rtp.Header, payloadType uint8, payload []byte) {
	s := &l.sent
	h.SSRC = s.ssrc
	s.sequence, s.timestamp, s.at = h.SequenceNumber, h.Timestamp, now
	s.packets++
	s.octets += uint32(len(payload))
	buffer := poll.Borrow()
	defer buffer.Return()
	if packet, err := l.out.encrypt(codec.Append(buffer[:0], h, payloadType, payload), false); err == nil {
		_ = l.port.rtp.WriteTo(packet, l.destination()) // Media is never retransmitted.
	}
}
