package e2e

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/internal/node"
	"github.com/emsvc/emsvc/internal/test/testenv"
	"github.com/emsvc/emsvc/terminal"
)

const advertised = `
[routing.service.enterprise-security]
numbers = ["5555"]
uris = ["sip:desk@192.0.2.9;transport=tcp"]
[advertise]
realm = "sos.example.org"
password = "public"
services."sos.poison" = ["tel:+18002221222", "https://poison.example.org/"]
`

// hostapd is a real hostapd without a radio. Only its debug log shows the settings that it has received.
type hostapd struct {
	*lab.Process
	site *lab.Site
	log  string
}

func startHostapd(t *testing.T, s *lab.Site, h *lab.Host, lines string) hostapd {
	log := h.Write("hostapd.log", "")
	conf := h.Write("hostapd.conf", "driver=none\ninterface=down\nssid=Campus\nctrl_interface="+h.File("hostapd")+"\n"+lines)
	return hostapd{h.StartCommand(exec.Command(testenv.Program(t, "hostapd"), "-d", "-f", log, conf)), s, log}
}

// last returns the latest value with some prefix that hostapd has received for a key, or "" if there is none.
func (h hostapd) last(key, prefix string) string {
	log, _ := os.ReadFile(h.log)
	parts := strings.Split(string(log), fmt.Sprintf("SET '%s'='%s", key, prefix))
	value, _, complete := strings.Cut(parts[len(parts)-1], "'")
	if len(parts) == 1 || !complete {
		return ""
	}
	return prefix + value
}

func (h hostapd) await(key, value string) {
	id := value[:strings.Index(value, ":")+1] // An ANQP element starts with its ID.
	h.site.Await("hostapd has "+key+"="+value, func() bool { return h.last(key, id) == value })
}

func awaitAdvertising(relay *lab.Daemon, reachable bool) {
	relay.Await(fmt.Sprint("advertises ", reachable), func(s node.Status) bool {
		return len(s.Advertising) == 1 && s.Advertising[0].Problem == "" && s.Advertising[0].Reachable == reachable
	})
}

func TestHostapdIsKeptCurrent(t *testing.T) {
	play(t, func(s *lab.Site) {
		host, h := s.Host("pona"), s.Host("relay")
		s.Outside(host).PSAP(lab.PSAPAddress)
		settings := `ports = ["eth*"]` + lab.Address + lab.Routing
		pona := host.PONA(settings + advertised)
		s.Cable(h, "up", host, "eth1")
		caller := plugTerminal(s, h)
		relay := h.Relay(pona, room("301", "hostapd.ctrl_interface = \"hostapd\"\n")+"[port.down]\nmedium = \"802.11\"\nemergency_only = true\n")
		own := "vendor_elements=dd0400112201\nanqp_elem=269:6f776e\n"
		ap := startHostapd(t, s, h, own)
		awaitAdvertising(relay, true)
		for _, setting := range [][2]string{
			{"esr", "1"}, {"uesa", "1"}, {"access_network_type", "5"}, {"vendor_elements", "dd0400112201"}, {"anqp_elem", "269:6f776e"},
			{"anqp_elem", fmt.Sprintf("259:%x", "\x03112\x03911\x045555")}, {"anqp_elem", fmt.Sprintf("271:%x", "emergency@sos.example.org")},
		} {
			ap.await(setting[0], setting[1])
		}

		var offered terminal.Services
		lab.Must(json.Unmarshal([]byte(caller.Start("sos", "services", "--json").Succeed()), &offered))
		const want = "{true [112 911 5555] [{sos [tel:112 tel:911]} {sos.enterprise-security [tel:5555 sip:desk@192.0.2.9;transport=tcp]} " +
			"{sos.poison [tel:+18002221222 https://poison.example.org/]}] emergency@sos.example.org PWD public}"
		lab.Expect(fmt.Sprint(offered) == want, "sos services gave %v", offered)

		// The lines that the relay prints are a valid configuration, and the relay updates a restarted hostapd.
		printed := relay.Command("wifi", "config").Succeed()
		expectText("the lines", printed, "access_network_type=5", fmt.Sprintf("%x", "\x1c\x03301"), fmt.Sprintf("60912:%x", "\x03PWD\x06public"))
		ap.Stop()
		ap = startHostapd(t, s, h, printed+"wpa=2\nwpa_passphrase=not for strangers\nrsn_pairwise=CCMP\n")
		ap.await("uesa", "0")

		// The PONA's location database and configuration override the relay's.
		pona.Command("locations", "import", host.Write("places.csv", "node,port,country,state,city,floor,room\n"+h.Node.String()+",down,US,CO,Boulder,4,402\n")).Succeed()
		pona.Reload(settings + "[advertise]\nnumbers = [\"911\"]\n")
		ap.await("anqp_elem", fmt.Sprintf("60911:%x", "\x03sos\x07tel:911"))
		s.Await("hostapd has the imported room", func() bool { return strings.HasSuffix(ap.last("anqp_elem", "266:"), fmt.Sprintf("%x", "\x1c\x03402")) })

		pona.Reload(strings.ReplaceAll(settings, lab.PSAPAddress, "192.0.2.2:9"))
		ap.await("esr", "0")
		expectText("sos services", caller.Start("sos", "services").Succeed(), "cannot reach")
		pona.Reload(settings)
		ap.await("esr", "1")
		lab.Must(h.SetUp("up", false))
		ap.await("esr", "0")
		lab.Must(h.SetUp("up", true))
		ap.await("esr", "1")
		relay.Stop()
		relay.Command("detach").Succeed()
		ap.await("esr", "0")
	})
}

func TestWiFiConfigNeedsNoDaemon(t *testing.T) {
	play(t, func(s *lab.Site) {
		h := s.Host("relay")
		config := h.Write("relay.toml", "ports = [\"wlan*\"]\nstate_dir = \"state\"\nhostapd.ctrl_interface = \"hostapd\"\n"+
			"[location]\ncountry = \"JP\"\nlatitude = -33.8570095\nlongitude = 151.2152005\n")
		lines := h.Start("relay", "wifi", "config", "--config", config).Succeed()
		expectText("the lines", lines, "interworking=1\nesr=1\n", fmt.Sprintf("259:%x\n", "\x03119\x03118\x03110"), "265:001040834d12efc0b08b9b4b")
		section := h.Start("relay", "wifi", "config", "--config", config, "--bss", "sos0", "--ssid", "緊急").Succeed()
		expectText("the BSS", section, "bss=sos0\nssid=緊急\n", "ap_isolate=1", "access_network_type=5", "uesa=1")
		// With no radio there is no second BSS, so hostapd gets this one as its first.
		ap := startHostapd(t, s, h, lines+strings.Replace(section, "bss=", "interface=", 1))
		s.Await("hostapd has taken the lines", func() bool {
			log, _ := os.ReadFile(ap.log)
			lab.Expect(ap.Running(), "hostapd has refused them: %s", log)
			return strings.Contains(string(log), "AP-ENABLED")
		})
	})
}

func TestAnEmergencyOnlyPortLeadsOnlyToHelp(t *testing.T) {
	play(t, func(s *lab.Site) {
		pona := newTop(s)
		h := s.Host("relay")
		caller := s.Host("terminal")
		server := s.Host("server")
		s.Cable(h, "up", pona.Host, "eth1")
		lan, _ := s.Cable(server, "eth0", h, "lan")
		lan.AddAddress("198.51.100.1/24")
		lab.Must(h.Bridge("br0", "lan"))
		confined := "ports = [\"up\", \"wlan*\"]\n" + lab.Address + "[port.\"wlan0.911\".location]\nroom = \"301\"\n[port.\"wlan0.*\"]\nemergency_only = true\n"
		relay := h.Relay(pona.Daemon, confined+`allow = ["arp", "udp 198.51.100.1 5060"]`)
		relay.AwaitReady()

		// This is the interface that hostapd would create for a dynamic VLAN.
		station, _ := s.Cable(caller, "eth0", h, "wlan0.911")
		station.AddAddress("198.51.100.9/24")
		lab.Must(h.Join("br0", "wlan0.911"))
		relay.Await("confines the new port", func(s node.Status) bool {
			return slices.ContainsFunc(s.Ports, func(p node.PortStatus) bool { return p.EmergencyOnly })
		})
		relay.Signal(syscall.SIGKILL)
		s.Await("the relay is gone", func() bool { return !relay.Running() })
		roundTrip(s, caller, pona.psap)
		lab.Expect(firstReached(caller, server, 53, 5060) == 5060, "what is not listed got through")

		relay.Start()
		relay.AwaitCount("drop_confined", 1)
		relay.Reload("ports = [\"up\", \"wlan*\"]\n")
		lab.Expect(firstReached(caller, server, 53, 5060) == 53, "the port is still confined")
		relay.Reload("ports = [\"up\"]\nport.lan.emergency_only = true\n")
		relay.AwaitAlarm("NOT CONFINED: lan is not among the ports")
	})
}

// firstReached sends a datagram to each of some UDP ports of 198.51.100.1, in order, and returns the first port at which one
// arrives.
func firstReached(from, to *lab.Host, ports ...uint16) uint16 {
	var listener, sender net.PacketConn
	lab.Must(to.Do(func() (err error) { listener, err = net.ListenPacket("ip4:udp", "198.51.100.1"); return err }))
	defer listener.Close()
	lab.Must(from.Do(func() (err error) {
		sender, err = net.ListenPacket("udp4", ":0")
		if err != nil {
			return err
		}
		defer sender.Close()
		for _, port := range ports {
			_, sendErr := sender.WriteTo([]byte("hello"), &net.UDPAddr{IP: net.IPv4(198, 51, 100, 1), Port: int(port)})
			err = errors.Join(err, sendErr)
		}
		return err
	}))
	header := make([]byte, 64)
	lab.Must(listener.SetDeadline(time.Now().Add(testenv.Timeout)))
	_, _, err := listener.ReadFrom(header)
	lab.Must(err)
	return binary.BigEndian.Uint16(header[2:])
}
