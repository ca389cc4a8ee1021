package terminal

import (
	"context"
	"errors"
	"log/slog"
	"testing"
	"testing/synctest"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/daemon/task"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/test/testenv"
	"github.com/emsvc/emsvc/internal/util/nowait"
	"github.com/emsvc/emsvc/internal/wifi/airtime"
	"github.com/emsvc/emsvc/internal/wifi/nl80211"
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

func TestAPanicInTheNL80211ReaderRestartsOnlyTheAirtimeRequester(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		radio := netInterface{ifindex: 3, address: chain.MAC{2, 0, 0, 0, 0, 1}}
		term := &Terminal{config: Config{Log: slog.New(slog.DiscardHandler)}, isProxy: true, observed: nowait.NewSignal()}
		p := &term.phone
		p.finder.interfaces, p.inputs.observations = []netInterface{radio}, map[int]observation{3: {bssid: "02:00:00:00:00:02"}}
		message, err := Request{Dial: "test"}.message()
		testenv.Check(t, errors.Join(err, p.dial(time.Time{}, message)))
		p.call.line = &line{path: path{netInterface: radio}}
		p.call.handleMessage(time.Time{}, connection.Message{Type: connection.Proceeding, Target: "urn:service:test.sos"})

		opened := make(chan struct{})
		open := func(ctx context.Context) (*nl80211.Conn, error) {
			opened <- struct{}{}
			task.Go(ctx, func() { panic("a bug in the reader") })
			return nil, errors.ErrUnsupported
		}
		ctx, cancel := context.WithCancel(t.Context())
		term.spawn(func() { term.superviseAirtimeRequests(ctx, open) })
		<-opened
		<-opened // Without a restart, this deadlocks the bubble.
		cancel()
		term.goroutines.Wait()
		if term.state != running {
			t.Error("the terminal has stopped")
		}
	})
}
