package lab

import (
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"strconv"
	"strings"

	"github.com/emsvc/emsvc/chain"
)

// RADIUSSecret is the shared secret of every RADIUS client in the lab.
const RADIUSSecret = "only-for-the-lab"

// RADIUS is a real FreeRADIUS server. It runs on a copy of Debian's configuration, in the directory raddb of its host.
type RADIUS struct {
	*Process
	Host *Host
}

func requireProgram(program, debian string) string {
	path, err := exec.LookPath(program)
	Expect(err == nil, "the lab needs %s for this: install %s", program, debian)
	return path
}

// RADIUS configures a server with a users file, but does not start it. The server also stands in for an access point: it accepts and
// logs RFC 5176 requests.
func (h *Host) RADIUS(users string) *RADIUS {
	requireProgram("freeradius", "freeradius and freeradius-rest")
	h.StartCommand(exec.Command("cp", "-R", "/etc/freeradius/3.0", "raddb")).Succeed()
	r := &RADIUS{Host: h}
	authority := NewAuthority("lab servers")
	h.Write("raddb/certs/server.pem", authority.Issue("radius.example.org"))
	h.Write("raddb/certs/ca.pem", authority.PEM())
	r.Set("radiusd.conf", "raddbdir", h.File("raddb"))
	r.Set("radiusd.conf", "logdir|run_dir", h.File(""))
	r.Set("radiusd.conf", "reject_delay", "0")
	r.Set("radiusd.conf", "user|group", "")
	r.Set("mods-available/eap", "private_key_file|certificate_file", "${certdir}/server.pem")
	r.Set("mods-available/eap", "ca_file", "${certdir}/ca.pem")
	h.Write("raddb/mods-config/files/authorize", users)
	h.Write("raddb/clients.conf", "client lab {\nipaddr = 0.0.0.0/0\nsecret = "+RADIUSSecret+"\n}\n")
	h.Write("raddb/proxy.conf", "realm LOCAL {\n}\n")
	h.Write("raddb/sites-enabled/nas", "server nas {\nlisten {\ntype = coa\nipaddr = 127.0.0.1\nport = 3799\n}\nrecv-coa {\ndetail\nok\n}\nsend-coa {\n}\n}\n")
	r.Set("mods-available/detail", "filename", "${logdir}/records")
	return r
}

// Set changes the settings whose names match a pattern, or removes them if the value is empty.
func (r *RADIUS) Set(file, names, value string) {
	line := ""
	if value != "" {
		line = "$1 = " + strings.ReplaceAll(value, "$", "$$")
	}
	text := string(must(os.ReadFile(r.Host.File("raddb/" + file))))
	r.Host.Write("raddb/"+file, regexp.MustCompile(`(?m)^[ \t]*(`+names+`)\s*=.*$`).ReplaceAllString(text, line))
}

// Start starts the server, and waits until it serves.
func (r *RADIUS) Start() {
	r.Process = r.Host.StartCommand(exec.Command("sh", "-c", "exec freeradius -f -l stdout -d raddb >&2"))
	r.Host.site.Await("FreeRADIUS is ready", func() bool {
		Expect(r.Running(), "FreeRADIUS has exited")
		return strings.Contains(r.Log(), "Ready to process requests")
	})
}

// Records returns the accounting and RFC 5176 requests that the server has received.
func (r *RADIUS) Records() []string {
	text, _ := os.ReadFile(r.Host.File("records")) // The file does not exist before the first record.
	records := strings.SplitAfter(string(text), "\n\n")
	return records[:len(records)-1]
}

// Login is a device's attempt to join a network.
type Login struct {
	Station chain.MAC
	// Method is the EAP method, as wpa_supplicant names it. Certificate is PEM, and includes the key.
	Method, Outer, Inner, Password, Certificate string
	// Flags are additional arguments for eapol_test.
	Flags []string
}

// Outcome is the answer that the access point got.
type Outcome struct {
	Accepted bool
	// Status is the Authorization-Status, or -1.
	Status, Timeout int
	VLAN            string
	// Attributes holds the values of each RADIUS attribute, in hexadecimal, by attribute number.
	Attributes map[int][]string
}

func (o Outcome) String() string {
	switch {
	case !o.Accepted:
		return "rejected"
	case o.Status < 0:
		return "accepted as usual"
	case o.VLAN == EmergencyVLAN:
		return fmt.Sprintf("limited to VLAN %s, status %d", o.VLAN, o.Status)
	}
	return fmt.Sprintf("accepted, status %d", o.Status)
}

var attributeDump = regexp.MustCompile(`Attribute (\d+) \(.*\) length=\d+\n(?:\s+Value: (.*)\n)?`)

// LogIn runs eapol_test as both the device and its access point. That program also checks the session keys.
func (h *Host) LogIn(l Login) Outcome {
	network := fmt.Sprintf("key_mgmt=WPA-EAP\neap=%s\nidentity=%x\n", l.Method, l.Outer)
	if l.Inner != "" {
		network = fmt.Sprintf("key_mgmt=WPA-EAP\neap=%s\nanonymous_identity=%x\nidentity=%x\n", l.Method, l.Outer, l.Inner)
	}
	if l.Certificate == "" {
		network += fmt.Sprintf("password=%x\n", l.Password)
	} else {
		network += fmt.Sprintf("client_cert=%[1]q\nprivate_key=%[1]q\n", h.Write("device.pem", l.Certificate))
	}
	flags := append([]string{"-c", h.Write("login.conf", "network={\n"+network+"}\n"), "-s", RADIUSSecret, "-M", l.Station.String(), "-t", "20"}, l.Flags...)
	if l.Method == "MD5" { // EAP-MD5 derives no keys.
		flags = append(flags, "-n")
	}
	p := h.StartCommand(exec.Command(requireProgram("eapol_test", "eapoltest"), flags...))
	o := Outcome{Accepted: p.Wait() == 0, Status: -1, Attributes: map[int][]string{}}
	last := p.Output()[max(0, strings.LastIndex(p.Output(), "RADIUS message: code=")):]
	code := "3" // Access-Reject
	if o.Accepted {
		code = "2" // Access-Accept
	}
	Expect(strings.HasPrefix(last, "RADIUS message: code="+code), "%q got neither in nor out: %.2000s", l.Outer, last)
	for _, a := range attributeDump.FindAllStringSubmatch(last, -1) {
		const sessionTimeout, privateGroup, wiMAXStatus = 27, 81, "000060b5690700"
		kind := must(strconv.Atoi(a[1]))
		o.Attributes[kind] = append(o.Attributes[kind], a[2])
		if status, is := strings.CutPrefix(a[2], wiMAXStatus); is {
			o.Status = int(binary.BigEndian.Uint32(must(hex.DecodeString(status))))
		} else if kind == sessionTimeout {
			o.Timeout = must(strconv.Atoi(a[2]))
		} else if kind == privateGroup {
			o.VLAN = strings.TrimLeft(string(must(hex.DecodeString(a[2]))), "\x00")
		}
	}
	return o
}
