package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/internal/test/testenv"
)

const (
	admissionConfig = `ports = ["eth*"]` + lab.Address + lab.Routing + lab.Admission
	asUsual         = "accepted as usual"
	entitled        = "accepted, status 0"
	rejected        = "rejected"
)

var stations byte

func newStation() chain.MAC {
	stations++
	return chain.MAC{2, 0, 0, 3, 0, stations}
}

func byPassword(method, outer, inner, password string) lab.Login {
	return lab.Login{Station: newStation(), Method: method, Outer: outer, Inner: inner, Password: password}
}

func withAdmission(t *testing.T, scenario func(s *lab.Site, pona top, terminal lab.Port)) {
	testenv.Program(t, "freeradius")
	testenv.Program(t, "eapol_test")
	play(t, func(s *lab.Site) {
		pona := newTop(s)
		terminal, _ := s.Cable(s.Host("terminal"), "eth0", pona.Host, "eth1")
		scenario(s, pona, terminal)
	})
}

const realms = `
home_server partner {
	type = auth
	ipaddr = 203.0.113.2
	port = 1812
	secret = ` + lab.RADIUSSecret + `
}
home_server dead {
	type = auth
	ipaddr = 127.0.0.1
	port = 31812
	secret = ` + lab.RADIUSSecret + `
	response_window = 1
}
home_server_pool partner {
	home_server = partner
}
home_server_pool dead {
	home_server = dead
}
realm partner.example {
	auth_pool = partner
	nostrip
}
realm dead.example {
	auth_pool = dead
	nostrip
}
realm example.org {
}
realm LOCAL {
}
`

// partnerUsers is the users file of a roaming partner's server, which has no emsvc configuration.
const partnerUsers = `"{sm=2}guest@partner.example" Cleartext-Password := "secret"
"{sm=2}broke@partner.example" Cleartext-Password := "secret"
	WiMAX-Authorization-Status = 1, Filter-Id = "theirs"
"{sm=2}odd@partner.example" Cleartext-Password := "secret"
	WiMAX-Authorization-Status = 9
`

func startPartner(s *lab.Site, pona *lab.Host) {
	partner := s.Host("partner")
	near, far := s.Cable(pona, "wan1", partner, "eth0")
	near.AddAddress("203.0.113.1/24")
	far.AddAddress("203.0.113.2/24")
	server := partner.RADIUS(partnerUsers)
	partner.Write("raddb/dictionary", "BEGIN-VENDOR WiMAX\nATTRIBUTE WiMAX-Authorization-Status 105 integer\nEND-VENDOR WiMAX\n")
	server.Start()
}

type loginCase struct {
	login lab.Login
	want  string
}

func expectLogins(t *testing.T, g lab.AdmissionPONA, rows []loginCase) {
	t.Helper()
	for _, row := range rows {
		if got := g.PONA.Host.LogIn(row.login); got.String() != row.want {
			t.Errorf("%q (%s) by %s was %s, and not %s", row.login.Outer, row.login.Inner, row.login.Method, got, row.want)
		}
	}
}

func TestEveryKindOfEmergencyAccess(t *testing.T) {
	withAdmission(t, func(s *lab.Site, pona top, _ lab.Port) {
		g := pona.AdmissionPONA(admissionConfig)
		startPartner(s, pona.Host)
		pona.Host.Write("raddb/proxy.conf", realms)
		g.RADIUS.Start()
		subscribed := chain.MAC{2, 0, 0, 0, 0, 0xaa}
		stolen, undecorated := g.Device(newStation(), "example.org"), g.Device(newStation(), "example.org")
		stolen.Outer = g.Device(subscribed, "example.org").Outer
		undecorated.Outer = strings.TrimPrefix(undecorated.Outer, "{sm=2}")
		either := []loginCase{ // These have the same outcome with and without the PONA.
			{byPassword("TTLS", "{am=1|sm=2}@example.org", "paid@example.org", "secret"), entitled},
			{byPassword("PEAP", "{sm=2}paid@example.org", "", "secret"), entitled},
			{lab.Subscriber(newStation(), "expired"), lab.Limited(1)},
			{lab.Subscriber(newStation(), "locked"), lab.Limited(1)},
			{byPassword("MD5", "{sm=2}locked", "", "secret"), lab.Limited(1)},
			{byPassword("PEAP", "{sm=2}locked", "", "wrong"), rejected},
			{g.Device(newStation(), "no-agreement.example"), lab.Limited(2)},
			{byPassword("PEAP", lab.PublicIdentity, "", lab.PublicPassword), lab.Limited(2)},
			{byPassword("MD5", "{sm=2}guest@partner.example", "", "secret"), entitled},
			{byPassword("MD5", "{sm=2}broke@partner.example", "", "secret"), lab.Limited(1)},
			{byPassword("MD5", "{sm=2}odd@partner.example", "", "secret"), entitled},
			{byPassword("PEAP", "anonymous", "paid", "secret"), asUsual},
			{byPassword("PEAP", "anonymous", "locked", "secret"), rejected},
			{byPassword("MD5", "{sm=2paid", "", "secret"), rejected},
		}
		expectLogins(t, g, append([]loginCase{
			{g.Device(subscribed, "example.org"), entitled},
			{stolen, rejected},
			{undecorated, rejected},
			{byPassword("TTLS", lab.PublicIdentity, "", lab.PublicPassword), lab.Limited(2)},
			{byPassword("PEAP", lab.PublicIdentity, "paid", "secret"), rejected},
			{byPassword("PEAP", "anonymous", lab.PublicIdentity, lab.PublicPassword), rejected},
			{byPassword("PEAP", "anonymous", "{sm=2}expired", "secret"), rejected},
			{byPassword("MD5", "{sm=2}guest@partner.example", "", "wrong"), rejected},
			{g.Device(newStation(), "dead.example"), lab.Limited(2)},
		}, either...))
		for counter, want := range map[string]uint64{"entries_accepted": 5, "entries_limited": 8, "entries_rejected": 5, "entries_malformed": 1, "admission_failures": 0} {
			if got := pona.Count(counter); got != want {
				t.Errorf("%s is %d, not %d", counter, got, want)
			}
		}

		// FreeRADIUS now and then fails to find EAP-pwd's password element.
		s.Await("EAP-pwd gets in", func() bool {
			return pona.Host.LogIn(byPassword("PWD", lab.PublicIdentity, "", lab.PublicPassword)).String() == lab.Limited(2)
		})

		const filterID, vendorSpecific, ownQoS, emergencyQoS = 11, 26, "030600000007", "030600000001"
		own := g.Expect(byPassword("MD5", "{sm=2}paid", "", "secret"), entitled)
		expectText("a subscriber's profile", fmt.Sprint(own.Attributes[vendorSpecific]), ownQoS, emergencyQoS)
		limited := g.Expect(byPassword("MD5", "{sm=2}expired", "", "secret"), lab.Limited(1))
		expectText("a limited profile", fmt.Sprint(limited.Attributes[vendorSpecific]), emergencyQoS, "0000372a0706000f4240")
		lab.Expect(own.VLAN == "20" && limited.Attributes[filterID] == nil && limited.Attributes[92] != nil && limited.Timeout == 4*3600, "the profiles are %#v and %#v", own, limited)

		pona.Signal(syscall.SIGSTOP)
		expectLogins(t, g, []loginCase{{g.Device(newStation(), "example.org"), lab.Limited(2)}, {byPassword("MD5", "paid", "", "secret"), asUsual}})
		pona.Kill()
		expectLogins(t, g, either)
	})
}

func TestTheOperatorMayDemandASubscription(t *testing.T) {
	withAdmission(t, func(_ *lab.Site, pona top, _ lab.Port) {
		authority := lab.NewAuthority("site")
		pona.Host.Write("ca.pem", authority.PEM())
		pona.Host.Write("pona.pem", authority.Issue("pona"))
		g := pona.AdmissionPONA(strings.Replace(admissionConfig, lab.PublicCredentials, "", 1) + "unsubscribed = false\nca = \"ca.pem\"\ncertificate = \"pona.pem\"\n")
		expectText("a second set-up", pona.Command("freeradius", "raddb").Succeed(), "up to date")
		g.RADIUS.Start()
		rows := []loginCase{{g.Device(newStation(), "example.org"), rejected}, {lab.Subscriber(newStation(), "expired"), lab.Limited(1)}}
		expectLogins(t, g, rows)
		lab.Expect(pona.Count("entries_limited") == 1, "FreeRADIUS has not asked over TLS")

		// If FreeRADIUS has the wrong token, logins go as if the PONA were down.
		pona.Stop()
		lab.Must(os.Remove(pona.Host.File("state/admission-token.json")))
		pona.Start()
		pona.AwaitReady()
		expectLogins(t, g, rows)
		lab.Expect(pona.Count("refused_admission") == 2 && pona.Count("entries_limited") == 0, "the PONA has counted %v", pona.Status().Counters)
	})
}

func account(t *testing.T, h *lab.Host, station chain.MAC, attributes string) {
	record := h.Write("record", fmt.Sprintf("Calling-Station-Id = %q, Acct-Session-Id = \"s1\", %s\n", station, attributes))
	h.StartCommand(exec.Command(testenv.Program(t, "radclient"), "-f", record, "127.0.0.1", "acct", lab.RADIUSSecret)).Succeed()
}

func TestAnAdmissionReachesThePSAPAndAccounting(t *testing.T) {
	withAdmission(t, func(s *lab.Site, pona top, port lab.Port) {
		g := pona.AdmissionPONA(admissionConfig)
		g.RADIUS.Start()
		const information = "0001" + "0001" + "0000000000000000" + "0000000000000000" + "4d616e75616c"
		const floor3, floor4, inFrance = "0001" + "5553" + "1b0133", "0001" + "5553" + "1b0134", "0001" + "4652" + "1b0135"
		login := g.Device(port.Address, "example.org")
		login.Certificate = g.Devices.Issue(port.Address.String() + ` <b>&"Zoë" 100%{x}`)
		login.Flags = []string{"-N", "127:x:" + information, "-N", "128:x:" + floor3, "-N", "44:s:s1"}
		class := g.Expect(login, lab.Limited(2)).Attributes[25][0]
		expectCall := func(floor string, texts ...string) {
			phone, call := connect(s, port.Host, pona.psap)
			lab.ExpectPlace(call, floor, "")
			expectText("the INVITE", call.Invite(), texts...)
			hangUp(phone, call)
			phone.Stop()
		}
		pona.Stop() // The PONA must remember the admission across a restart.
		pona.Start()
		pona.AwaitReady()
		expectCall("3", "unverified claim: floor", `status="2" proof="device">`+port.Address.String()+" &lt;b&gt;&amp;", "Zoë", "100%{x}", "without a subscription")

		update := "Acct-Status-Type = Interim-Update, Acct-Session-Time = 77, Class = 0x" + class + ", Location-Information = 0x" + information + ", Location-Data = 0x"
		account(t, pona.Host, port.Address, update+floor4)
		expectCall("4")
		expectText("the record of a limited entry", g.RADIUS.Records()[0], "Acct-Session-Time = 0")
		account(t, pona.Host, port.Address, update+inFrance)
		expectCall("", "does not fit what the network knows")

		// Normal service is refused for as long as the link lasts.
		normal := lab.Login{Station: port.Address, Method: "MD5", Outer: "paid", Password: "secret", Flags: []string{"-N", "44:s:s1"}}
		g.Expect(normal, rejected)
		account(t, pona.Host, port.Address, "Acct-Status-Type = Stop, Class = 0x"+class)
		g.Expect(normal, asUsual)

		before := len(g.RADIUS.Records())
		emergency := normal
		emergency.Outer = "{sm=2}paid"
		g.Expect(emergency, entitled)
		g.Expect(normal, asUsual)
		pona.AwaitCount("entries_ended", 1)
		s.Await("the CoA and both records have come", func() bool { return len(g.RADIUS.Records()) >= before+3 })
		records := g.RADIUS.Records()[before:]
		lab.Expect(len(records) == 3 && !slices.ContainsFunc([]string{records[0], records[2]}, func(r string) bool { return strings.Contains(r, "Hotline") }), "the records are %q", records)
		expectText("the CoA", records[0], "Message-Authenticator", `Tunnel-Private-Group-Id:0 = "20"`, `Filter-Id = "staff"`, "WiMAX-Service-Profile-Id = 7")
		expectText("the first record", records[1], "Acct-Status-Type = Stop", "WiMAX-Session-Continue = 1", `WiMAX-Hotline-Indicator = "emergency"`)
		expectText("the second record", records[2], "Acct-Status-Type = Start", `User-Name = "paid"`)
	})
}

// expireAdmissions restarts a PONA with all of its admissions expired, and without some of its state files. A test cannot wait for
// that, since the shortest callback window is half an hour.
func expireAdmissions(pona *lab.Daemon, without ...string) {
	pona.Stop()
	saved, err := os.ReadFile(pona.Host.File("state/admission.json"))
	lab.Must(err)
	pona.Host.Write("state/admission.json", regexp.MustCompile(`"until": "\d+`).ReplaceAllString(string(saved), `"until": "2000`))
	for _, name := range without {
		lab.Must(os.Remove(pona.Host.File("state/" + name)))
	}
	pona.Start()
}

const wiredAuthenticator = `interface=eth1
driver=wired
ieee8021x=1
use_pae_group_addr=1
own_ip_addr=127.0.0.1
nas_identifier=switch
auth_server_addr=127.0.0.1
auth_server_shared_secret=` + lab.RADIUSSecret + `
radius_das_port=3799
radius_das_client=127.0.0.1 ` + lab.RADIUSSecret + `
radius_das_require_event_timestamp=1
radius_das_require_message_authenticator=1
`

func TestHostapdDisconnectsAfterTheCallbackWindow(t *testing.T) {
	hostapd, supplicant := testenv.Program(t, "hostapd"), testenv.Program(t, "wpa_supplicant")
	withAdmission(t, func(s *lab.Site, pona top, port lab.Port) {
		g := pona.AdmissionPONA(admissionConfig)
		lab.Must(os.Remove(pona.Host.File("raddb/sites-enabled/nas")))
		g.RADIUS.Start()
		authenticator := pona.Host.StartCommand(exec.Command(hostapd, pona.Host.Write("hostapd.conf", wiredAuthenticator)))
		says := func(text string) func() bool {
			return func() bool { return strings.Contains(authenticator.Output(), text) }
		}
		s.Await("hostapd serves", says("AP-ENABLED"))
		// The terminal is a subscriber, so the PONA first sends a CoA to make it authenticate again. hostapd declines that.
		port.Host.StartCommand(exec.Command(supplicant, "-Dwired", "-ieth0", "-c", port.Host.Write("wpa.conf",
			"ap_scan=0\nnetwork={\nkey_mgmt=IEEE8021X\neapol_flags=0\neap=PEAP\nidentity=\"{sm=2}paid\"\npassword=\"secret\"\n}\n")))
		s.Await("the terminal is let in", says("AP-STA-CONNECTED"))
		g.Expect(g.Device(newStation(), "example.org"), lab.Limited(2)) // This device never calls.
		phone, call := connect(s, port.Host, pona.psap)
		expectText("the INVITE", call.Invite(), `status="0" proof="subscriber">paid<`)
		hangUp(phone, call)

		expireAdmissions(pona.Daemon)
		pona.AwaitCount("entries_ended", 1)
		s.ExpectCallback(phone, pona.psap, call.Contact())
		lab.Expect(pona.Count("entries_ended") == 1 && !says("AP-STA-DISCONNECTED")(), "the caller was disconnected within the callback window")
		expireAdmissions(pona.Daemon, "bindings.db")
		s.Await("the caller is disconnected", says("AP-STA-DISCONNECTED "+port.Address.String()))
		lab.Expect(pona.Count("admission_failures") == 0, "the alarms are %q", pona.Status().Alarms)
	})
}

func TestAdmissionMistakesAreNamed(t *testing.T) {
	const base = "ports = [\"eth1\"]\nstate_dir = \"state\"\n" + lab.Routing + "[admission]\n"
	const good = "listen = \"127.0.0.1:8082\"\nvlan = 911\n"
	for table, want := range map[string]string{
		"vlan = 911":                                                     "admission.listen",
		"listen = \"0.0.0.0:8082\"\nvlan = 911":                          "admission.url",
		"listen = \"127.0.0.1:8082\"\nvlan = 5000":                       "pona.toml:11: admission.vlan",
		good + `filter_id = "a'%{b}"`:                                    "admission.filter_id",
		good + `filter_rules = ["allow all"]`:                            "admission.filter_rules",
		good + "[admission.nas.a]\nport = 1":                             "admission.nas.a.network",
		good + "[diameter]\npeers = [\"a:1\"]":                           "diameter.peers",
		good + "[advertise]\nrealm = \"a.example\"\npassword = \"it's\"": "to work with FreeRADIUS",
	} {
		dir := t.TempDir()
		testenv.Check(t, os.WriteFile(dir+"/pona.toml", []byte(base+table), 0o600))
		expectRun(t, installed("pona", "freeradius", "--config", dir+"/pona.toml", dir), 2, want)
	}
}
