package e2e

import (
	"strings"
	"testing"

	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/terminal"
)

// moving runs a call to a script whose caller then moves to room 502.
func moving(t *testing.T, scenario func(sdp string) script, check func(*sippSite, *sippRun)) {
	t.Helper()
	t.Parallel()
	play(t, func(site *lab.Site) {
		f := newFloors(site)
		s := &sippSite{Site: site, t: t, outside: f.outside}
		d := s.echoPort()
		p := s.psap(5070, "tcp", scenario(d.sdp()))
		f.Reload(strings.Replace(`ports = ["eth*"]`+lab.Address+lab.Routing, lab.PSAPAddress, "192.0.2.2:5070", 1))
		s.phone = f.caller.Host.SOS("call", "112")
		s.talk(d)
		f.leave()
		f.arrive()
		check(s, p)
	})
}

func (s *sippSite) expectRoom(request, number string) {
	_, document, _ := strings.Cut(request, "application/pidf+xml\r\n")
	_, document, _ = strings.Cut(document, "\r\n\r\n")
	document, _, _ = strings.Cut(document, "\r\n--")
	expectText("the PIDF-LO", document, "ROOM>"+number+"<")
	expectText("the header", field(request, "Geolocation"), "<cid:")
	expectValid(s.t, schemas[pidfType], document)
}

func TestSIPpIsToldOfAMoveByUPDATE(t *testing.T) {
	moving(t, func(sdp string) script {
		return steps(accepts("Allow: UPDATE", "Require: timer", "Session-Expires: 1800;refresher=uas", sdp), takes("UPDATE"), takes("BYE"))
	}, func(s *sippSite, p *sippRun) {
		s.expectRoom(p.await("UPDATE", 1), "502")
		expectField(p.await("UPDATE", 1), "Session-Expires", "1800;refresher=uas")
		s.leave(p)
	})
}

func TestSIPpIsToldOfAMoveByReINVITEDespiteGlare(t *testing.T) {
	moving(t, func(sdp string) script {
		return steps(accepts(sdp), gets("INVITE"), replies(491), gets("ACK"), takes("INVITE", sdp), gets("ACK"), cued, takes("BYE"))
	}, func(s *sippSite, p *sippRun) {
		s.expectRoom(p.await("INVITE", 3), "502")
		p.cue()
		s.leave(p)
	})
}

func TestSIPpHasLostTheCallThatMoves(t *testing.T) {
	moving(t, func(sdp string) script {
		return steps(accepts("Allow: UPDATE", sdp), gets("UPDATE"), replies(481), takes("BYE"))
	}, func(s *sippSite, p *sippRun) {
		s.awaitEnd(terminal.Lost)
		p.finish()
	})
}
