package terminal

import (
	"testing"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/test/testenv"
	"github.com/emsvc/emsvc/internal/wifi/airtime"
)

func TestOnlyRealCallsOnWiFiClaimPrecedence(t *testing.T) {
	radio := netInterface{ifindex: 3, address: chain.MAC{2, 0, 0, 0, 0, 1}, linkEpoch: 5}
	bssid := chain.MAC{2, 0, 0, 0, 0, 2}
	demand := func(p airtime.Precedence) airtime.Demand {
		return airtime.Demand{Ifindex: 3, Station: radio.address, BSSID: bssid, Association: 5, Precedence: p}
	}
	for _, c := range []struct {
		request        Request
		service, bssid string
		want           airtime.Demand
	}{
		{Request{Dial: "933"}, "urn:service:sos.fire", bssid.String(), demand(airtime.EmergencyCall)},
		{Request{Dial: "933"}, "urn:service:test.sos", bssid.String(), demand(airtime.Routine)},
		{Request{Dial: "112", Text: "help"}, "urn:service:sos", bssid.String(), airtime.Demand{}},
		{Request{Dial: "112"}, "urn:service:sos", "", airtime.Demand{}},
	} {
		p := phone{finder: pathFinder{interfaces: []netInterface{radio}}, inputs: locationInputs{observations: map[int]observation{3: {bssid: c.bssid}}}}
		message, err := c.request.message()
		testenv.Check(t, err)
		testenv.Check(t, p.dial(time.Time{}, message))
		p.call.line = &line{path: path{netInterface: radio}}
		early := p.airtimeDemand()
		p.call.handleMessage(time.Time{}, connection.Message{Type: connection.Proceeding, Target: c.service})
		if early != (airtime.Demand{}) || p.airtimeDemand() != c.want {
			t.Errorf("a call to %s wishes %+v, and then %+v", c.service, early, p.airtimeDemand())
		}
	}
}
