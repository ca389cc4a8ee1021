package vmtests

import (
	"fmt"
	"os"
	"os/exec"
	"strings"

	"github.com/emsvc/emsvc/internal/lab"
)

// radios hands out simulated radios. All that are on one channel hear each other.
type radios struct {
	site  *lab.Site
	taken int
}

func newRadios(s *lab.Site, count int) *radios {
	runOutside("modprobe", "mac80211_hwsim", fmt.Sprint("radios=", count))
	s.Defer(func() { _ = exec.Command("rmmod", "mac80211_hwsim").Run() }) // If this fails, the next test finds no radios, and fails.
	return &radios{site: s}
}

// give moves the next radio to a host, and names its interface.
func (r *radios) give(h *lab.Host, name string) {
	first := fmt.Sprint("wlan", r.taken)
	r.taken++
	phy := strings.TrimSpace(string(must(os.ReadFile("/sys/class/net/" + first + "/phy80211/name"))))
	// iw takes a process, and a thread will do: the path is /proc/PID/task/THREAD/ns/net.
	runOutside("iw", "phy", phy, "set", "netns", strings.Split(h.Path(), "/")[4])
	run(h, "ip link set %s name %s", first, name)
}

func (r *radios) await(p *lab.Process, text string) {
	r.site.Await("the log says "+text, func() bool {
		lab.Expect(p.Running(), "it exited before saying %s: %s", text, p.Log())
		return strings.Contains(p.Log(), text)
	})
}

// startLogging starts a program that logs to standard output. It redirects that to standard error, which a failed test
// shows.
func startLogging(h *lab.Host, line string) *lab.Process {
	return h.StartCommand(exec.Command("sh", "-c", "exec "+line+" >&2"))
}

// hostapd starts hostapd, and waits until its access point is enabled.
func (r *radios) hostapd(h *lab.Host, file, config string) {
	r.await(startLogging(h, "hostapd "+h.Write(file, config)), "AP-ENABLED")
}

// accessPoint runs a network on a host's wlan0.
func (r *radios) accessPoint(h *lab.Host, settings string) {
	r.hostapd(h, "hostapd.conf", "interface=wlan0\nssid=lab\nhw_mode=g\nchannel=1\nieee80211n=1\nwmm_enabled=1\n"+settings)
}

// station adds a terminal, and waits until it has joined the access point's network.
func (r *radios) station(settings string) *lab.Host {
	h := r.site.Host("station")
	r.give(h, "wlan0")
	config := h.Write("wpa.conf", "p2p_disabled=1\nfreq_list=2412\nnetwork={\nssid=\"lab\"\nscan_freq=2412\n"+settings+"\n}\n")
	r.await(startLogging(h, "wpa_supplicant -i wlan0 -c "+config), "CTRL-EVENT-CONNECTED")
	return h
}

// meshPoint gives a host mesh0, in an 802.11s mesh on a channel of its own.
func (r *radios) meshPoint(h *lab.Host) {
	r.give(h, "mesh0")
	run(h, "iw mesh0 set type mp")
	run(h, "ip link set mesh0 mtu 1532 up") // This leaves room for batman-adv's header.
	run(h, "iw mesh0 mesh join backhaul freq 2437 HT20")
}
