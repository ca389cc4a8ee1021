package e2e

import (
	"net/netip"
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/pion/rtp"

	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/internal/test/testenv"
	"github.com/emsvc/emsvc/internal/voip/codec"
)

// A PBX directs the media of a call to 933 to a third machine. The gateway refuses that for a test call. In Tonga, however, 933
// calls an ambulance.
func TestGatewayConfinesTheMediaOfATestOnly(t *testing.T) {
	const pbx, elsewhere = "10.0.0.5", "10.0.0.21"
	for _, country := range []string{"US", "TO"} {
		t.Run(country, func(t *testing.T) {
			inOffice(t, "", []string{"--pbx", pbx}, func(o *office) {
				place := "\n[location]\ncountry = \"" + country + "\"\n"
				o.PONA.Reload(`ports = ["eth1"]` + place + lab.Routing)
				o.Relay.Reload(lab.KeyFile + `ports = ["up0", "br0"]` + place)
				server := o.Plug(o.Host("pbx"), "server", pbx+"/24").Host
				o.AwaitPorts("server") // The report that has this port also has the new country.
				offer := strings.Replace(audioOffer, "c=IN IP4 [local_ip]", "c=IN IP4 "+elsewhere, 1)
				o.sippPhone(server, pbx, steps(dials("sip:933@10.0.0.1", offer), connected, takes("BYE")))
				listener := server
				if country == "TO" {
					expectText("the INVITE", o.Answer(o.PSAP).Invite(), "INVITE urn:service:sos.ambulance")
					listener = o.desk.Host
				}
				var ports [][]string
				o.Await("the PBX is answered", func() bool {
					trace, _ := os.ReadFile(server.File("sipp.trace")) // The file may not exist yet.
					ports = regexp.MustCompile(`m=audio (\d+)`).FindAllStringSubmatch(string(trace), -1)
					return strings.Contains(string(trace), "CSeq: 1 ACK")
				})
				o.awaitAudioAt(listener, netip.MustParseAddrPort("10.0.0.1:"+ports[len(ports)-1][1]))
			})
		})
	}
}

// awaitAudioAt sends RTP from a host's port 7000 until that port receives a packet.
func (o *office) awaitAudioAt(h *lab.Host, gateway netip.AddrPort) {
	conn := o.mediaPort(h, 7000)
	lab.Must(conn.SetDeadline(time.Now().Add(testenv.Timeout)))
	heard := make(chan error, 1)
	go func() {
		_, err := conn.Read(make([]byte, 1500))
		heard <- err
	}()
	var header rtp.Header
	o.Await(h.Name+" hears audio", func() bool {
		header.SequenceNumber, header.Timestamp = header.SequenceNumber+1, header.Timestamp+160
		_, err := conn.WriteToUDPAddrPort(codec.Append(nil, header, 0, make([]byte, 160)), gateway)
		lab.Must(err)
		return len(heard) > 0
	})
	lab.Must(<-heard)
}
