package e2e

import (
	"net"
	"os"
	"testing"

	"github.com/emsvc/emsvc/internal/gateway"
	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/internal/lab/psap"
	"github.com/emsvc/emsvc/internal/test/testenv"
	"github.com/emsvc/emsvc/internal/voip/audio"
)

// office is a switch with a relay and a gateway, and a desk in room 301.
type office struct {
	*lab.Site
	*lab.Office
	t       *testing.T
	gateway *lab.Gateway
	desk    lab.Port
}

func inOffice(t *testing.T, settings string, args []string, scenario func(*office)) {
	t.Helper()
	t.Parallel()
	play(t, func(s *lab.Site) {
		o := &office{Site: s, Office: s.Office(settings), t: t}
		o.desk = o.Plug(s.Host("phone"), "room301", "10.0.0.21/24")
		o.AwaitPorts("room301")
		o.gateway = o.Relay.Host.Gateway(args...)
		o.AwaitPorts("emsvc-gateway")
		scenario(o)
	})
}

func awaitGatewayCount(g *lab.Gateway, counter string, least uint64) gateway.Status {
	return g.Await("counts "+counter, func(s gateway.Status) bool { return s.Counters[counter] >= least })
}

// deskPhone is baresip as the caller.
type deskPhone struct{ *baresip }

func startDeskPhone(t *testing.T, s *lab.Site, h *lab.Host, listen, account string) deskPhone {
	lab.Must(audio.WriteWAV(h.File("voice.wav"), audio.Tone(lab.CallerPitch, testenv.Timeout)))
	return deskPhone{(&peering{Site: s, t: t, outside: h}).baresipAs(account, h.File("voice.wav"), listen)}
}

// phoneAt starts baresip on the desk's host, without registration.
func (o *office) phoneAt(address, parameters string) deskPhone {
	return startDeskPhone(o.t, o.Site, o.desk.Host, net.JoinHostPort(address, "5060"), `"Front desk" <sip:4301@10.0.0.1>;regint=0`+parameters)
}

// call dials, and talks until the PSAP hangs up.
func (d deskPhone) call(centre *psap.PSAP, number string) *psap.Call {
	d.do("dial", number)
	call := d.p.Answer(centre)
	d.converse(call)
	return call
}

func (d deskPhone) takeCallback(centre *psap.PSAP, contact string) {
	callback := callBack(centre, contact)
	d.await("CALL_INCOMING")
	d.do("accept", "")
	expectOutcome(d.p.Site, callback, 200)
	d.converse(callback)
}

func (d deskPhone) converse(call *psap.Call) {
	d.await("CALL_ESTABLISHED")
	path := d.recording(2 * 8000 * 3 / 10)
	d.p.AwaitAudio(call, 10)
	lab.Must(call.Hangup())
	d.await("CALL_CLOSED")
	lab.ExpectVoice("the phone", d.heard(path), lab.PSAPPitch)
	lab.ExpectVoice("the PSAP", call.Heard(), lab.CallerPitch)
}

// pbx starts Kamailio at 10.0.0.5, in room 303.
func (o *office) pbx(defines ...string) *lab.Host {
	p := &peering{Site: o.Site, t: o.t, outside: o.Host("pbx")}
	o.Plug(p.outside, "room303", "10.0.0.5/24")
	fragment, err := os.ReadFile("../../../packaging/kamailio/emsvc.cfg")
	lab.Must(err)
	p.outside.Write("emsvc.cfg", string(fragment))
	p.startKamailio("pbx.cfg", defines)
	o.AwaitPorts("room303")
	return p.outside
}

// scriptedPhone is the lab's own SIP agent as a phone.
func scriptedPhone(h *lab.Host, address, user string) *psap.PSAP {
	phone := h.PSAP(net.JoinHostPort(address, "5060"))
	phone.User = user
	return phone
}

func dialFrom(phone *psap.PSAP, uri string) *psap.Call {
	call, err := phone.CallBack(uri, lab.CallerPitch)
	lab.Must(err)
	return call
}
