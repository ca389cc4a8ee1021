package rtpbridge

import (
	"fmt"
	"math"
	"math/rand/v2"
	"net/netip"
	"time"

	"github.com/pion/rtcp"
	"github.com/pion/rtp"
)

const reportInterval = 5 * time.Second // RFC 3550 §6.2

func nextReport(now time.Time, interval time.Duration) time.Time {
	return now.Add(interval/2 + rand.N(interval))
}

// receiving holds the reception statistics of RFC 3550 appendix A.
type receiving struct {
	ssrc                        uint32
	first, highest, packets     uint32 // extended sequence numbers, and a count
	expectedPrior, packetsPrior uint32 // at the last report
	since                       time.Time
	transit                     uint32
	jitter                      float64

	lastSenderReport uint32
	reportedAt       time.Time
}

func (r *receiving) record(now time.Time, h rtp.Header, rate int) {
	if r.packets == 0 || h.SSRC != r.ssrc {
		*r = receiving{ssrc: h.SSRC, first: uint32(h.SequenceNumber), highest: uint32(h.SequenceNumber), since: now, transit: -h.Timestamp}
	}
	if step := int16(h.SequenceNumber - uint16(r.highest)); step > 0 {
		r.highest += uint32(step)
	}
	transit := uint32(int64(now.Sub(r.since).Seconds()*float64(rate))) - h.Timestamp
	r.jitter += (math.Abs(float64(int32(transit-r.transit))) - r.jitter) / 16
	r.transit, r.packets = transit, r.packets+1
}

func (r *receiving) reports(now time.Time) []rtcp.ReceptionReport {
	if r.packets == r.packetsPrior {
		return nil
	}
	expected := r.highest - r.first + 1
	report := rtcp.ReceptionReport{
		SSRC: r.ssrc, LastSequenceNumber: r.highest, Jitter: uint32(r.jitter), LastSenderReport: r.lastSenderReport,
		TotalLost: min(expected-min(r.packets, expected), 1<<23-1),
	}
	if due, came := expected-r.expectedPrior, r.packets-r.packetsPrior; due > came {
		report.FractionLost = uint8(uint64(due-came) << 8 / uint64(due))
	}
	if !r.reportedAt.IsZero() {
		report.Delay = uint32(now.Sub(r.reportedAt).Seconds() * (1 << 16))
	}
	r.expectedPrior, r.packetsPrior = expected, r.packets
	return []rtcp.ReceptionReport{report}
}

func ntp(t time.Time) uint64 {
	const from1900 = 2_208_988_800
	return uint64(t.Unix()+from1900)<<32 | uint64(t.Nanosecond())<<32/1e9
}

// sendReport sends an RTCP report. Reports continue during hold, when they are the PSAP's only sign that the call is
// alive.
func (l *line) sendReport(now time.Time, goodbye bool) {
	l.reportDue = nextReport(now, reportInterval)
	s, reports := l.sent, l.received.reports(now)
	packets := []rtcp.Packet{&rtcp.ReceiverReport{SSRC: s.ssrc, Reports: reports}, rtcp.NewCNAMESourceDescription(s.ssrc, fmt.Sprintf("%x", l.leg.id))}
	if since := now.Sub(s.at); since < 2*reportInterval {
		packets[0] = &rtcp.SenderReport{
			SSRC: s.ssrc, NTPTime: ntp(now), RTPTime: s.timestamp + uint32(since.Seconds()*float64(l.clockRate())),
			PacketCount: s.packets, OctetCount: s.octets, Reports: reports,
		}
	}
	if goodbye {
		packets = append(packets, &rtcp.Goodbye{Sources: []uint32{s.ssrc}})
	}
	socket, to := l.port.rtcp, netip.AddrPortFrom(l.destination().Addr(), l.remote.control.Port())
	if l.muxed {
		socket, to = l.port.rtp, l.destination()
	}
	raw, err := rtcp.Marshal(packets)
	if err == nil {
		raw, err = l.out.encrypt(raw, true)
	}
	if err == nil && !to.Addr().IsUnspecified() {
		_ = socket.WriteTo(raw, to) // A lost report is replaced by the next.
	}
}

func (l *line) takeReport(now time.Time, raw []byte) (notify func(Terminal)) {
	packets, err := rtcp.Unmarshal(raw)
	if err != nil {
		return Terminal.Stray
	}
	for _, packet := range packets {
		switch p := packet.(type) {
		case *rtcp.SenderReport:
			l.received.lastSenderReport, l.received.reportedAt = uint32(p.NTPTime>>16), now
		case *rtcp.PictureLossIndication, *rtcp.FullIntraRequest:
			notify = Terminal.WantKeyFrame
		}
	}
	return notify
}
