package e2e

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"testing"

	"github.com/emsvc/emsvc/internal/alerting/bulletin"
	"github.com/emsvc/emsvc/internal/lab"
)

func TestHostapdAdvertisesTheAlertsThatTheURIServes(t *testing.T) {
	play(t, func(s *lab.Site) {
		const listen, own = "127.0.0.1:8080", "dd0400112201"
		host, h := s.Host("pona"), s.Host("relay")
		s.Outside(host).PSAP(lab.PSAPAddress)
		above := top{Daemon: host.PONA("ports = [\"eth*\"]\nhttp.listen = \"" + listen + "\"" + lab.Address + lab.Routing)}
		s.Cable(h, "up", host, "eth1")
		plugTerminal(s, h)
		relay := h.Relay(above.Daemon, room("301", "hostapd.ctrl_interface = \"hostapd\"\n")+"[port.down]\nmedium = \"802.11\"\n")
		ap := startHostapd(t, s, h, "vendor_elements="+own+"\n")
		awaitAdvertising(relay, true)

		document := paddedAlert("storm", 1000)
		identifier := fmt.Sprintf("%x", bulletin.Identifier([]byte(document)))
		above.issue("elsewhere", "--circle", "10,10 5")
		above.addAlert(document)
		uri := "http://" + listen + "/alerts/"
		ap.await("vendor_elements", own+"7008"+identifier)
		ap.await("anqp_elem", fmt.Sprintf("269:%x", uri))

		client := http.Client{Transport: &http.Transport{DialContext: func(ctx context.Context, network, address string) (conn net.Conn, err error) {
			err = host.Do(func() (err error) { conn, err = new(net.Dialer).DialContext(ctx, network, address); return err })
			return conn, err
		}}}
		response, err := client.Get(uri + identifier + ".xml")
		lab.Must(err)
		defer response.Body.Close()
		served, err := io.ReadAll(response.Body)
		lab.Expect(err == nil && string(served) == document, "the URI served %q (%v)", served, err)

		above.Command("alerts", "cancel", "storm").Succeed()
		ap.await("vendor_elements", own)
		ap.await("anqp_elem", "269:")
	})
}
