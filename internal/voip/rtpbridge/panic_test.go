package rtpbridge

import (
	"bytes"
	"log/slog"
	"net/netip"
	"strings"
	"testing"

	"github.com/emsvc/emsvc/internal/test/testenv"
	"github.com/emsvc/emsvc/internal/voip/codec"
)

// panickingTerminal panics on a packet whose payload ends in 0xFF.
type panickingTerminal struct{ *rig }

func (p panickingTerminal) Media(stream uint8, packet []byte) {
	if bytes.HasSuffix(packet, []byte{0xFF}) {
		panic("injected")
	}
	p.rig.Media(stream, packet)
}

func TestAPanicInTheTerminalCostsOnePacket(t *testing.T) {
	r, log := newRig(t, LegOptions{}, muLaw), new(strings.Builder)
	b, err := New(Config{Listen: loopback, Codecs: []codec.Codec{muLaw}, Terminal: panickingTerminal{r}, Log: slog.New(slog.NewTextHandler(log, nil))})
	testenv.Check(t, err)
	defer b.Close()
	leg := b.NewLeg(LegOptions{Local: loopback})
	_, err = leg.Answer(r.sdp("m=audio PORT RTP/AVP 0"))
	testenv.Check(t, err)
	leg.Use()

	for _, payload := range []byte{0xFF, 0xFF, 1} {
		_, err = r.psap.WriteToUDPAddrPort(packet(0, payload), netip.AddrPortFrom(loopback, b.ports[codec.AudioStream].number))
		testenv.Check(t, err)
	}
	testenv.Eventually(t, "the third packet arrives", func() bool { return len(r.down) > 0 })
	if got := <-r.down; got != passed(0, 0, 1) {
		t.Errorf("the terminal got %q", got)
	}
	if strings.Count(log.String(), "panic=injected") != 1 {
		t.Errorf("the log is %q", log)
	}
}

func TestAPanicIsReportedOnceToCrashed(t *testing.T) {
	var reports []string
	b := &Bridge{config: Config{Crashed: func(where, cause, _ string) { reports = append(reports, where+": "+cause) }}}
	for range 2 {
		func() {
			defer b.confinePanic()
			panic("injected")
		}()
	}
	if len(reports) != 1 || reports[0] != "the RTP bridge: injected" {
		t.Errorf("the reports are %q", reports)
	}
}
