package doctor

import (
	"errors"
	"io/fs"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/daemon/control"
	"github.com/emsvc/emsvc/internal/node"
	"github.com/emsvc/emsvc/internal/wifi/hostapd"
	"github.com/emsvc/emsvc/location"
)

var (
	today     = time.Date(2027, time.March, 1, 0, 0, 0, 0, time.UTC)
	errBroken = errors.New("broken")
)

func healthyRelay() Facts {
	c := node.Defaults("relay")
	c.Ports, c.Location.Civic = []string{"eth0", "wlan*"}, location.Civic{Country: "US", City: "Boulder", Street: "Pine Street", Number: "1619"}
	return Facts{
		Config: c, Kernel: Kernel{Release: "6.1.0-59-amd64", Features: []Feature{{Name: "BPF ring buffers", Needs: "Linux 5.8"}}},
		State: Directory{FileSystem: unix.EXT4_SUPER_MAGIC, Free: 1 << 30}, Pins: Directory{FileSystem: unix.BPF_FS_MAGIC},
		Inspection: node.Inspection{
			Address: chain.MAC{2, 0, 0, 0, 0, 1}, Interfaces: []string{"lo", "eth0"},
			Ports: []node.InspectedPort{{Name: "eth0", Enabled: true, Carrier: true, MTU: 1500, Hook: node.HookTC}},
		},
		Isolation: map[string]hostapd.Isolation{}, Clock: Clock{today, true}, Key: KeyFile{Path: "/etc/my key", Mode: 0o640},
		Daemon: &node.Status{Uplink: &node.UplinkStatus{Live: true}}, Relay: new(Relay),
	}
}

func healthyPONA() Facts {
	f := healthyRelay()
	f.Relay, f.Daemon.Uplink = nil, nil
	f.PONA = &PONA{Routes: []Route{{URI: "sip:psap", Status: 405}}, TestRoutes: true, Certificates: []Certificate{{"sip.certificate", today, today.AddDate(0, 1, 0)}}}
	return f
}

func stopped(f *Facts) { f.Daemon, f.DaemonErr = nil, control.ErrNotRunning }

// summary returns a line for each finding that is not OK.
func summary(t *testing.T, r *Report) (lines []string) {
	for _, f := range r.Findings {
		if f.Level != OK {
			lines = append(lines, string(f.Level)+" "+f.Check+": "+f.Text+" | "+f.Fix+" | "+f.Command)
		}
		if (f.Level == OK) != (f.Fix+f.Command == "") {
			t.Errorf("%+v must have a fix if and only if it is not OK", f)
		}
	}
	return lines
}

func TestJudge(t *testing.T) {
	relay, pona := healthyRelay, healthyPONA
	for _, c := range []struct {
		healthy     func() Facts
		change      func(*Facts)
		first, says string // the level and check of the first finding, if any, and a part of it
	}{
		{relay, func(*Facts) {}, "", ""},
		{pona, func(*Facts) {}, "", ""},
		{relay, func(f *Facts) { f.Kernel.Features[0].Err = errBroken }, "fault kernel", "Linux 5.8"},
		{relay, func(f *Facts) { f.Kernel.Features[0].Err = unix.EPERM }, "skipped kernel", "as root"},
		{relay, func(f *Facts) { f.Kernel.TrialLoad = errBroken }, "fault kernel", "CONFIG_NET_CLS_BPF"},
		{relay, func(f *Facts) { f.Kernel.TrialLoad = unix.EPERM }, "skipped kernel", "CAP_SYS_ADMIN"},
		{relay, func(f *Facts) { f.Kernel.Release = "5.15.150" }, "warning kernel", "6.1 or later"},
		{relay, func(f *Facts) { f.Kernel.Release = "7.0" }, "", ""},
		{pona, func(f *Facts) { f.Lacks = []string{"CAP_BPF"} }, "warning privileges", "emsvc-pona"},
		{relay, func(f *Facts) { f.State.Unwritable = unix.EROFS }, "fault files", "read-only"},
		{relay, func(f *Facts) { f.State.Free = 64 << 10 }, "", ""},
		{pona, func(f *Facts) { f.State.Free = 64 << 10 }, "fault files", "64 kB free"},
		{relay, func(f *Facts) { f.State = Directory{FileSystem: unix.RAMFS_MAGIC} }, "warning files", "in memory"},
		{pona, func(f *Facts) { f.State.FileSystem = unix.TMPFS_MAGIC }, "warning files", "the site's secret"},
		{relay, func(f *Facts) { stopped(f); f.Pins = Directory{} }, "warning files", "mount -t bpf bpf /sys/fs/bpf"},
		{relay, func(f *Facts) { stopped(f); f.Pins, f.Config.PinDir = Directory{Exists: true}, "/etc" }, "fault files", "ordinary files"},
		{relay, func(f *Facts) { f.Config.Ports[0] = "eht0" }, "fault ports", "this machine has lo, eth0"},
		{relay, func(f *Facts) { f.Ports = nil }, "fault ports", "no Ethernet interface"},
		{relay, func(f *Facts) { f.Ports[0].Name, f.Ports[0].Enabled = "a;b", false }, "fault ports", "ip link set dev 'a;b' up"},
		{relay, func(f *Facts) { f.Ports[0].Carrier = false }, "fault ports", "no link"},
		{relay, func(f *Facts) { f.Ports = append(f.Ports, f.Ports[0]); f.Ports[0].Carrier = false }, "warning ports", "no link"},
		{relay, func(f *Facts) { f.Ports[0].MTU = 1263 }, "fault ports", "mtu 1280"},
		{relay, func(f *Facts) { f.Config.Port = map[string]node.PortConfig{"eth9": {}, "wlan*": {}} }, "fault ports", "[port.eth9]"},
		{pona, func(f *Facts) { f.Listeners = []Listener{{"sip.listen", "udp", ":5060", true, unix.EADDRINUSE}} }, "fault listeners", "ss -tulpn"},
		{pona, func(f *Facts) { f.Listeners = []Listener{{"http.listen", "tcp", "x", false, unix.EADDRNOTAVAIL}} }, "warning listeners", "that this machine has"},
		{relay, func(f *Facts) { f.Ports[0].FilteredVLANs = []uint16{7} }, "fault offloads", "type vlan id 7"},
		{relay, func(f *Facts) { f.Ports[0].StripsTags = true }, "", ""},
		{relay, func(f *Facts) { f.Ports[0].StripsTags, f.Ports[0].Hook = true, node.HookXDP }, "warning offloads", "rxvlan off"},
		{relay, func(f *Facts) { f.Ports[0].Kind, f.Ports[0].Hook = "veth", node.HookXDP }, "warning offloads", `hook = "tc"`},
		{relay, func(f *Facts) { f.Ports[0].Confined, f.Ports[0].HardwareSwitch = true, true }, "fault offloads", "switch chip"},
		{relay, func(f *Facts) { f.Ports[0].Queue, f.Ports[0].Remedy = node.FIFOQueue, "run `tc x`" }, "warning qdiscs", "|  | tc x"},
		{relay, func(f *Facts) { f.Ports[0].Queue, f.Ports[0].Remedy = node.FIFOQueue, "it DROPS them" }, "fault qdiscs", "DROPS"},
		{relay, func(f *Facts) { f.Ports[0].Unmarked = true }, "warning qdiscs", "egress-qos-map 262:6"},
		{relay, func(f *Facts) { f.Isolation["eth0"] = hostapd.Isolated }, "", ""},
		{relay, func(f *Facts) { f.Isolation["eth0"] = hostapd.NotIsolated }, "warning isolation", "ap_isolate=1"},
		{relay, func(f *Facts) { f.Isolation["eth0"], f.Ports[0].Confined = hostapd.NotIsolated, true }, "fault isolation", "cannot confine"},
		{relay, func(f *Facts) { f.Ports[0].Medium = chain.MediumWiFi }, "skipped isolation", "hostapd.files"},
		{relay, func(f *Facts) { f.Key = KeyFile{} }, "warning keys", "pona enroll 02:00:00:00:00:01"},
		{relay, func(f *Facts) { f.Key.Err = fs.ErrNotExist }, "fault keys", "pona enroll"},
		{relay, func(f *Facts) { f.Key.Err = fs.ErrPermission }, "skipped keys", "as root"},
		{relay, func(f *Facts) { f.Key.Mode = 0o644 }, "fault keys", "chmod o= '/etc/my key'"},
		{pona, func(f *Facts) { stopped(f); f.Key.Err = fs.ErrNotExist }, "warning keys", "NEW site"},
		{pona, func(f *Facts) { f.Key.Err = fs.ErrNotExist }, "fault keys", "NEW site"},
		{pona, func(f *Facts) { f.Key.Err = errBroken }, "fault keys", "backup"},
		{pona, func(f *Facts) { f.PONA.Files = errBroken }, "fault keys", "does not start"},
		{pona, func(f *Facts) { f.Clock.Now = today.AddDate(0, 0, 20) }, "warning keys", "to 2027-04-01"},
		{pona, func(f *Facts) { f.Clock.Now = today.AddDate(0, 2, 0) }, "fault keys", "renew"},
		{relay, func(f *Facts) { f.Clock.Synchronised = false }, "", ""},
		{relay, func(f *Facts) { f.Clock.Now = time.Unix(0, 0) }, "warning clock", "1970"},
		{pona, func(f *Facts) { f.Clock.Now, f.PONA.Certificates = time.Unix(0, 0), nil }, "fault clock", "1970"},
		{pona, func(f *Facts) { f.Clock.Synchronised = false }, "warning clock", "NTP"},
		{pona, func(f *Facts) { f.Clock.Synchronised, f.PONA.Clustered = false, true }, "fault clock", "cluster"},
		{pona, func(f *Facts) { f.Config.Location = location.Location{} }, "fault location", "[location]"},
		{relay, func(f *Facts) { f.Config.Location = location.Location{} }, "skipped location", "pona locate"},
		{relay, func(f *Facts) { f.Config.Location, f.Relay.AsksSwitch = location.Location{}, true }, "", ""},
		{pona, func(f *Facts) { f.Config.Location.Street, f.Config.Location.Country = "", "" }, "warning location", "add country, street"},
		{relay, func(f *Facts) { f.Config.Location.Latitude, f.Config.Location.Longitude = new(0.0), new(0.0) }, "fault location", "0, 0"},
		{relay, func(f *Facts) { f.Config.Location.Room = "301" }, "warning location", "[port.NAME.location]"},
		{pona, func(f *Facts) { f.PONA.Routes[0] = Route{Problem: "a\nb\x1b"} }, "fault routes", "a; b\uFFFD"},
		{pona, func(f *Facts) { f.PONA.Routes[0] = Route{Connected: true} }, "warning routes", "does not answer OPTIONS"},
		{pona, func(f *Facts) { f.PONA.Routes[0].Status = 503 }, "fault routes", "out of service"},
		{pona, func(f *Facts) { f.PONA.Routes[0].Status = 403 }, "warning routes", "forbids"},
		{pona, func(f *Facts) { f.PONA.Routes[0].Unencrypted = true }, "warning routes", "sip.ca"},
		{pona, func(f *Facts) { f.PONA.TestRoutes = false }, "skipped routes", "routing.test"},
		{relay, stopped, "skipped daemon", "start it"},
		{relay, func(f *Facts) { f.Daemon, f.DaemonErr = nil, errBroken }, "fault daemon", "restart"},
		{relay, func(f *Facts) { f.Daemon.Uplink = nil }, "fault daemon", "no live uplink"},
		{relay, func(f *Facts) { f.Daemon.Alarms = []string{"a PONA of another site is heard"} }, "fault daemon", "pona enroll"},
		{relay, func(f *Facts) { f.Daemon.Alarms = []string{"NOT CONFINED: br0 is a bridge"} }, "fault daemon", "br0"},
		{relay, func(f *Facts) { f.Daemon.Alarms = []string{"location check: has no floor"} }, "warning daemon", "pona audit"},
		{relay, func(f *Facts) { f.Daemon.Alarms = []string{"gpsd at [::1]:2947 does not answer: there is no position"} }, "warning daemon", "gpsd"},
		{relay, func(f *Facts) { f.Daemon.Alarms = []string{"port eth0 has an MTU of 1000"} }, "", ""}, // The MTU has been fixed since.
	} {
		f := c.healthy()
		c.change(&f)
		report := Judge(f)
		found := append(summary(t, report), ":")
		if !strings.HasPrefix(found[0], c.first+":") || !strings.Contains(found[0], c.says) || (report.Err() != nil) != strings.HasPrefix(c.first, "fault") {
			t.Errorf("want %q with %q, got:\n%s", c.first, c.says, strings.Join(found, "\n"))
		}
	}
}
