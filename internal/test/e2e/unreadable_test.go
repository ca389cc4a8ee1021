package e2e

import (
	"crypto/tls"
	"net"
	"os"
	"strings"
	"testing"

	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/internal/node"
)

func TestUnreadableOptionalFilesRaiseAlarmsAndStopNoCall(t *testing.T) {
	t.Parallel()
	play(t, func(s *lab.Site) {
		host, caller := s.Host("pona"), s.Host("terminal")
		s.Cable(caller, "eth0", host, "eth1")
		centre := s.Outside(host).PSAP(lab.PSAPAddress)
		host.Write("psaps.geojson", `{"type":"Feature","geometry":`)
		config := `ports = ["eth1"]` + lab.Address + lab.Routing + `boundaries = ["psaps.geojson"]
[http]
listen = "192.0.2.1:8443"
certificate = "http.pem"
[notify.desk]
webhook = "http://192.0.2.2:8080/desk"
secret_file = "hook.secret"
[cluster]
servers = ["nats://127.0.0.1:4222"]
token_file = "nats.token"
`
		pona := host.PONA(config)
		pona.AwaitReady()
		check := pona.Command("run", "--check")
		lab.Expect(check.Wait() == 2, "--check has found no mistake")
		for _, file := range []string{"psaps.geojson", "http.pem", "hook.secret", "nats.token"} {
			pona.AwaitAlarm(file)
			expectText("what --check printed", check.Log(), file)
		}
		invite := roundTrip(s, caller, centre).Invite()
		lab.Expect(!strings.Contains(invite, ":8443"), "the INVITE has a location URI that nothing serves:\n%s", invite)
	})
}

func TestAReloadKeepsThePlacesWhenTheirFileIsUnreadable(t *testing.T) {
	t.Parallel()
	play(t, func(s *lab.Site) {
		pona := newTop(s)
		caller := s.Host("terminal")
		s.Cable(caller, "eth0", pona.Host, "eth1")
		pona.AwaitReady()
		sheet := pona.Host.Write("places.csv", "node,port,floor,room\n"+pona.Host.Node.String()+",eth1,4,417\n")
		pona.Command("locations", "import", sheet).Succeed()
		lab.Must(os.Rename(pona.Host.Write("damaged", strings.Repeat("not a database", 1000)), pona.Host.File("state/places.db")))

		pona.Reload(`ports = ["eth*"]` + lab.Address + lab.Routing)
		pona.AwaitAlarm("the location database cannot be read")
		expectText("the INVITE", s.Dial(caller, pona.psap, "112").Invite(), "ROOM>417<")
	})
}

func TestCallsGoThroughWhenThePlacesAreTruncated(t *testing.T) {
	t.Parallel()
	play(t, func(s *lab.Site) {
		pona := newTop(s)
		caller := s.Host("terminal")
		s.Cable(caller, "eth0", pona.Host, "eth1")
		pona.AwaitReady()
		sheet := pona.Host.Write("places.csv", "node,port,floor,room\n"+pona.Host.Node.String()+",eth1,4,417\n")
		pona.Command("locations", "import", sheet).Succeed()
		lab.Must(os.Truncate(pona.Host.File("state/places.db"), 100))

		invite := s.Dial(caller, pona.psap, "112").Invite()
		expectText("the INVITE", invite, "civicAddress")
		lab.Expect(!strings.Contains(invite, "ROOM>417<"), "the INVITE has a room that the database has lost:\n%s", invite)
	})
}

func TestAReloadTakesUpARenewedSIPCertificate(t *testing.T) {
	t.Parallel()
	play(t, func(s *lab.Site) {
		host := s.Host("pona")
		authority := lab.NewAuthority("site")
		outside := s.Outside(host)
		config := `ports = ["eth*"]` + lab.Address + strings.Replace(lab.Routing, "[sip]", "[sip]\nlisten_tls = \"192.0.2.1:5061\"\ncertificate = \"sip.pem\"", 1)
		presented := func() string {
			conn, err := outside.Dial("192.0.2.1:5061")
			lab.Must(err)
			return peerName(conn)
		}
		host.Write("sip.pem", authority.Issue("old.example"))
		pona := host.PONA(config)
		pona.Await("answers", func(node.Status) bool { return true })
		lab.Expect(presented() == "old.example", "the PONA does not present its certificate")

		host.Write("sip.pem", authority.Issue("renewed.example"))
		pona.Reload(config)
		lab.Expect(presented() == "renewed.example", "the PONA still presents its old certificate")
	})
}

// peerName makes a TLS handshake, and returns the common name of the server's certificate.
func peerName(conn net.Conn) string {
	secure := tls.Client(conn, &tls.Config{InsecureSkipVerify: true}) // The test only reads the name.
	defer secure.Close()
	lab.Must(secure.Handshake())
	return secure.ConnectionState().PeerCertificates[0].Subject.CommonName
}

func TestARelayWithoutItsControlSocketCarriesCalls(t *testing.T) {
	t.Parallel()
	play(t, func(s *lab.Site) {
		pona := newTop(s)
		host := s.Host("relay")
		s.Cable(host, "up", pona.Host, "eth1")
		caller := plugTerminal(s, host)
		// A folder that is not empty cannot be removed to make way for the socket.
		lab.Must(os.MkdirAll(host.File("state/control.sock/in-the-way"), 0o700))
		relay := host.Relay(pona.Daemon, room("301", ""))
		s.Await("the relay has registered", func() bool { return strings.Contains(pona.Log(), "relay registered") })
		expectText("the INVITE", s.Dial(caller, pona.psap, "112").Invite(), "ROOM>301<")
		relay.AwaitLog("cannot reach the daemon")
	})
}
