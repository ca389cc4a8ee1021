package lab

import (
	"fmt"
	"slices"
	"strings"

	"github.com/fiorix/go-diameter/v4/diam"
	"github.com/fiorix/go-diameter/v4/diam/avp"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/aaa/diameter"
	"github.com/emsvc/emsvc/internal/lab/psap"
	"github.com/emsvc/emsvc/internal/node"
	"github.com/emsvc/emsvc/terminal"
)

// These are the VLAN and the credentials that the lab's site gives to callers without an account.
const (
	EmergencyVLAN  = "911"
	PublicIdentity = "emergency@sos.example.org"
	PublicPassword = "public"
)

// PublicCredentials is the part of [Admission] that sets [PublicIdentity] and [PublicPassword].
const PublicCredentials = `
[advertise]
realm = "sos.example.org"
password = "` + PublicPassword + `"
`

// Admission is the part of a PONA's configuration that [Host.AdmissionPONA] needs. It ends inside the admission table, so more keys
// of that table can be appended.
const Admission = PublicCredentials + `
[admission.nas.lab]
network = "0.0.0.0/0"
secret_file = "radius-secret"

[admission.radius]
server = "127.0.0.1:1812"
accounting = "127.0.0.1:1813"
secret_file = "radius-secret"

[admission]
listen = "127.0.0.1:8082"
vlan = ` + EmergencyVLAN + `
device_ca = "devices.pem"
`

// Subscribers is the lab's FreeRADIUS users file. Every password is "secret".
const Subscribers = `paid Cleartext-Password := "secret"
	Tunnel-Type = VLAN, Tunnel-Medium-Type = IEEE-802, Tunnel-Private-Group-Id = "20", Filter-Id = "staff", WiMAX-Packet-Data-Flow-Id = 1, WiMAX-Service-Profile-Id = 7
expired Cleartext-Password := "secret", Expiration := "Jan 1 2020"
	Tunnel-Private-Group-Id = "20", Filter-Id = "staff"
locked Cleartext-Password := "secret", Auth-Type := Reject
0200000000aa Emsvc-Subscription := "valid"
`

// AdmissionPONA is a PONA together with a FreeRADIUS server on the same host, which consults the PONA about each login.
type AdmissionPONA struct {
	PONA    *Daemon
	RADIUS  *RADIUS
	Devices *Authority
}

// AdmissionPONA starts a PONA whose configuration includes [Admission], and configures FreeRADIUS with the command that an operator
// would use. It does not start FreeRADIUS.
func (h *Host) AdmissionPONA(config string) AdmissionPONA {
	g := AdmissionPONA{RADIUS: h.RADIUS(Subscribers), Devices: NewAuthority("lab devices")}
	h.Write("devices.pem", g.Devices.PEM())
	h.Write("radius-secret", RADIUSSecret+"\n")
	g.PONA = h.PONA(config)
	g.PONA.AwaitReady()
	g.PONA.Command("freeradius", "raddb").Succeed()
	return g
}

// AdmissionPONA is [Host.AdmissionPONA] for a PONA that is already running. It restarts the PONA.
func (d *Daemon) AdmissionPONA(config string) AdmissionPONA {
	d.AwaitReady()
	d.Stop()
	g := d.Host.AdmissionPONA(config)
	d.Process, g.PONA = g.PONA.Process, d
	return g
}

// Expect logs a device in, and checks that [Outcome.String] gives the wanted text.
func (g AdmissionPONA) Expect(l Login, want string) Outcome {
	got := g.PONA.Host.LogIn(l)
	Expect(got.String() == want, "%q (%s) by %s was %s, and not %s", l.Outer, l.Inner, l.Method, got, want)
	return got
}

// Device returns an emergency login that has only a device certificate.
func (g AdmissionPONA) Device(station chain.MAC, realm string) Login {
	name := strings.ReplaceAll(station.String(), ":", "")
	return Login{Station: station, Method: "TLS", Outer: "{sm=2}" + name + "@" + realm, Certificate: g.Devices.Issue(name + " Phone")}
}

// Subscriber returns an emergency login with a subscriber's name and password.
func Subscriber(station chain.MAC, name string) Login {
	return Login{Station: station, Method: "PEAP", Outer: "{sm=2}anonymous@example.org", Inner: name, Password: "secret"}
}

// Limited returns the text of an [Outcome] that confines the device to the emergency VLAN.
func Limited(status int) string {
	return fmt.Sprintf("limited to VLAN %s, status %d", EmergencyVLAN, status)
}

// logInEachKind logs in one device of each kind. The last is the terminal, whose subscription has expired.
func (g AdmissionPONA) logInEachKind(transcript *Transcript, caller chain.MAC, flags ...string) {
	station := func(n byte) chain.MAC { return chain.MAC{2, 0, 0, 2, 0, n} }
	forged := g.Device(station(4), "example.org")
	forged.Certificate = NewAuthority("nobody").Issue("020000020004")
	for _, step := range []struct {
		who   string
		login Login
		want  string
	}{
		{"A subscriber asks for emergency network access", Subscriber(station(1), "paid"), "accepted, status 0"},
		{"A station without credentials has only a device certificate", g.Device(station(2), "elsewhere.example"), Limited(2)},
		{"Another station has the public credentials", Login{Station: station(3), Method: "TTLS", Outer: PublicIdentity, Password: PublicPassword}, Limited(2)},
		{"A certificate is from an unknown manufacturer", forged, "rejected"},
		{"The terminal's subscription has expired. It logs in as usual", Login{Station: caller, Method: "PEAP", Outer: "expired", Password: "secret"}, "rejected"},
		{"It asks for emergency network access", Subscriber(caller, "expired"), Limited(1)},
	} {
		step.login.Flags = flags
		transcript.Step("%s (%s, %s): %s.", step.who, step.login.Outer, step.login.Method, g.Expect(step.login, step.want))
	}
}

// makeAdmittedCall calls from the terminal, and checks what the PSAP learns about its login.
func (s *Site) makeAdmittedCall(transcript *Transcript, c *Campus, number string) (*Phone, *psap.Call) {
	centre := c.Outside.PSAP(PSAPAddress)
	phone := c.Terminal.SOS("call", number, "--auto-answer")
	call := s.Answer(centre)
	phone.Await(terminal.Answered)
	entry := must(call.Device()).Admission
	Expect(entry != nil && entry.Status == 1 && entry.Identity == "expired", "the PSAP was told %+v", entry)
	transcript.Step("It dials %s. The PSAP learns that it authenticated as %q, with status %d.", number, entry.Identity, entry.Status)
	return phone, call
}

func playAdmission(s *Site, transcript *Transcript) {
	c := s.Campus()
	g := c.PONA.AdmissionPONA(`ports = ["eth1"]` + Address + Routing + Admission)
	g.RADIUS.Start()
	transcript.Step("`pona freeradius` has set up a stock FreeRADIUS. eapol_test plays devices and their access point.")
	g.logInEachKind(transcript, c.Air.Address)
	s.makeAdmittedCall(transcript, c, "112")

	normal := Login{Station: c.Air.Address, Method: "MD5", Outer: "paid", Password: "secret"}
	transcript.Step("On that link it tries for normal service, even with a good account: %s.", g.Expect(normal, "rejected"))
	normal.Station = chain.MAC{2, 0, 0, 2, 0, 1}
	transcript.Step("The subscriber authenticates again, without the emergency decoration in its identity: %s.", g.Expect(normal, "accepted as usual"))
	c.PONA.AwaitCount("entries_ended", 1)
	records := g.RADIUS.Records()
	Expect(slices.ContainsFunc(records, func(r string) bool { return strings.Contains(r, `Filter-Id = "staff"`) }), "no CoA has restored the profile: %q", records)
	transcript.StepWithDetail("The PONA sends a CoA that restores the subscriber's own profile:", records[0])

	c.PONA.Stop()
	transcript.Step("The PONA stops. An ordinary login is %s.", g.Expect(normal, "accepted as usual"))
	transcript.Step("A station without credentials gets the default profile: %s.", g.Expect(g.Device(chain.MAC{2, 0, 0, 2, 0, 5}, "example.org"), Limited(2)))
}

func playAdmissionDiameter(s *Site, transcript *Transcript) {
	PlayDiameter(s, transcript, (*Host).DiameterAgent)
}

// PlayDiameter runs the scenario admission-diameter. The function startAgent must start a Diameter agent at 127.0.0.1:3868 on the
// PONA's host.
func PlayDiameter(s *Site, transcript *Transcript, startAgent func(*Host)) (g AdmissionPONA, accessPoint DiameterPeer) {
	c := s.Campus()
	h := c.PONA.Host
	startAgent(h)
	g = c.PONA.AdmissionPONA(`ports = ["eth1"]` + Address + Routing + Diameter + Admission)
	g.RADIUS.Start()
	accessPoint, pcrf := h.DiameterPeer("ap", "access.example", diameter.EAP), h.DiameterPeer("pcrf", "policy.example", diameter.Rx)
	accessPoint.translateRADIUS(h)
	c.PONA.Await("has its Diameter peer", func(s node.Status) bool { return !strings.Contains(strings.Join(s.Alarms, ""), "is not connected") })
	transcript.Step("An access point speaks Diameter EAP, through an agent, to the PONA, which translates for FreeRADIUS.")
	g.logInEachKind(transcript, c.Air.Address, "-p", stationPort)

	phone, call := s.makeAdmittedCall(transcript, c, "sos.fire")
	s.AwaitAudio(call, 10)
	request := Receive(s, "a request for priority", pcrf.Requests)
	service, _ := request.Find(diameter.TGPP, diameter.ServiceURN)
	Expect(request.Is(diameter.Rx, diam.AA) && string(service) == "sos.fire", "the policy server got %s", request)
	c.PONA.AwaitCount("calls_prioritised", 1)
	transcript.Step("The PSAP already hears the caller when the policy server grants priority for %q.", service)
	Must(call.Hangup())
	phone.Await(terminal.Ended)
	release := Receive(s, "the release of the priority", pcrf.Requests)
	Expect(release.Is(diameter.Rx, diam.SessionTermination) && release.Text(avp.SessionID) == request.Text(avp.SessionID), "the policy server got %s", release)
	transcript.Step("The call ends, and the PONA releases it.")
	return g, accessPoint
}
