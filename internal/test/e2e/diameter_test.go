package e2e

import (
	"io"
	"os/exec"
	"strings"
	"testing"

	"github.com/fiorix/go-diameter/v4/diam"
	"github.com/fiorix/go-diameter/v4/diam/avp"

	"github.com/emsvc/emsvc/internal/aaa/diameter"
	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/internal/test/testenv"
)

// relayAgent is freeDiameter's configuration. It needs a certificate even for peers without TLS.
const relayAgent = `Identity = "agent.hub.example";
Realm = "hub.example";
Port = 3868;
SecPort = 0;
No_SCTP;
No_IPv6;
TLS_Cred = "agent.pem", "agent.pem";
TLS_CA = "ca.pem";
LoadExtension = "acl_wl.fdx" : "peers";
`

func TestDiameterThroughFreeDiameter(t *testing.T) {
	testenv.Program(t, "freeradius")
	testenv.Program(t, "eapol_test")
	freeDiameter, tshark := testenv.Program(t, "freeDiameterd"), testenv.Program(t, "tshark")
	play(t, func(s *lab.Site) {
		var decoder *lab.Process
		g, accessPoint := lab.PlayDiameter(s, lab.NewTranscript(io.Discard, false), func(h *lab.Host) {
			decoder = h.StartCommand(exec.Command(tshark, "-n", "-l", "-i", "lo", "-f", "tcp port 3868", "-Y", "diameter", "-O", "diameter"))
			authority := lab.NewAuthority("hub")
			h.Write("ca.pem", authority.PEM())
			h.Write("agent.pem", authority.Issue("agent.hub.example"))
			h.Write("peers", "ALLOW_IPSEC pona.example.org\nALLOW_IPSEC ap.access.example\nALLOW_IPSEC pcrf.policy.example\n")
			agent := h.StartCommand(exec.Command("sh", "-c", "exec stdbuf -oL "+freeDiameter+" -c "+h.Write("agent.conf", relayAgent)+" >&2"))
			s.Await("freeDiameter and tshark have started", func() bool {
				lab.Expect(agent.Running(), "freeDiameter has exited")
				return strings.Contains(agent.Log(), "daemon initialized") && strings.Contains(decoder.Log(), "Capture started")
			})
		})

		ask := func(command uint32, want uint32, avps ...*diam.AVP) {
			request := accessPoint.Request(diameter.EAP, command, accessPoint.NewSession(), "example.org", "").With(avps...)
			answer, err := accessPoint.Ask(t.Context(), request)
			lab.Must(err)
			lab.Expect(answer.Result() == want, "command %d got %d, not %d", command, answer.Result(), want)
		}
		ask(diameter.CommandEAP, diam.MissingAVP)
		ask(diameter.CommandEAP, diam.InvalidAVPValue, diameter.Octets(diameter.EAPPayload, "not EAP"))
		ask(diameter.CommandEAP, diam.MultiRoundAuth, diameter.Octets(diameter.EAPPayload, ""))
		ask(diam.SessionTermination, diam.Success, diameter.Number(avp.TerminationCause, 1))
		lab.Expect(g.PONA.Count("refused_diameter") == 2, "the PONA has counted %v", g.PONA.Status().Counters)

		s.Await("tshark has seen it all", func() bool { return strings.Contains(decoder.Output(), "DIAMETER_INVALID_AVP_VALUE") })
		decoded, _, _ := strings.Cut(decoder.Output(), "DIAMETER_MISSING_AVP")
		decoder.Stop()
		expectText("what tshark decodes", decoded, "Diameter-EAP (268)", "DIAMETER_MULTI_ROUND_AUTH", "DIAMETER_AUTHENTICATION_REJECTED", "EAP-Master-Session-Key(464)",
			"Route-Record(282)", "(82) l=16 f=V-- vnd=24757 val=00000001", "(82) l=16 f=V-- vnd=24757 val=00000002", "Tunneling(401)",
			"val=deny in ip from any to any\n", "val=deny out ip from any to any\n", "Authorization-Lifetime(291) l=12 f=-M- val=14400",
			"3GPP Rx (16777236)", "Service-URN(525)", "Reservation-Priority(458)", "Subscription-Id-Data(444) l=15 f=-M- val=expired", "DIAMETER_LOGOUT")
		lab.Expect(!strings.Contains(decoded, "Malformed"), "tshark finds something malformed")

		expireAdmissions(g.PONA)
		commands := map[uint32]int{}
		for range 3 { // Three of the four admissions end, since the caller's callback window is still open.
			commands[lab.Receive(s, "the end of an entry", accessPoint.Requests).Header.CommandCode]++
		}
		g.PONA.AwaitCount("entries_ended", 3)
		lab.Expect(commands[diam.ReAuth] == 1 && commands[diam.AbortSession] == 2, "the access point got the commands %v", commands)
	})
}
