package vmtests

import (
	"context"
	"encoding/json"
	"strings"

	"github.com/vishvananda/netlink"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/internal/wifi/airtime"
	"github.com/emsvc/emsvc/internal/wifi/nl80211"
	"github.com/emsvc/emsvc/internal/wifi/station"
	"github.com/emsvc/emsvc/internal/wifi/wpactrl"
)

// device is a host whose wpa_supplicant has a control socket.
type device struct {
	*lab.Host
	site    *lab.Site
	address chain.MAC
}

func addressOf(h *lab.Host, name string) chain.MAC {
	return must(chain.ParseMAC(strings.Fields(run(h, "ip -brief link show %s", name))[2]))
}

// device adds a device whose wpa_supplicant is configured with these networks.
func (r *radios) device(name, networks string) device {
	h := r.site.Host(name)
	r.give(h, "wlan0")
	config := h.Write("wpa.conf", "p2p_disabled=1\nfreq_list=2412 2437\nctrl_interface="+h.File("wpa")+"\n"+networks)
	startLogging(h, "wpa_supplicant -i wlan0 -c "+config)
	d := device{h, r.site, addressOf(h, "wlan0")}
	r.site.Await("wpa_supplicant answers", func() bool { _, err := d.try("PING"); return err == nil })
	return d
}

func (d device) try(command string) (reply string, err error) {
	err = d.Do(func() error {
		reply, err = wpactrl.Socket(d.File("wpa/wlan0")).Request(context.Background(), command)
		return err
	})
	return reply, err
}

func (d device) wpaCommand(command string) string { return must(d.try(command)) }

func (d device) awaitStatus(key, value string) {
	d.site.Await(d.Name+" has joined "+value, func() bool {
		status := wpactrl.Fields(d.wpaCommand("STATUS"))
		return status["wpa_state"] == "COMPLETED" && status[key] == value
	})
}

func (d device) call() *lab.Phone {
	return d.SOS("call", "112", "--auto-answer", "--verbose", "--wpa-dir", d.File("wpa"))
}

func (d device) scan() map[chain.MAC]station.Network {
	var result struct{ Networks []station.Network }
	lab.Must(json.Unmarshal([]byte(d.Start("sos", "scan", "--json", "--wpa-dir", d.File("wpa")).Succeed()), &result))
	networks := map[chain.MAC]station.Network{}
	for _, n := range result.Networks {
		networks[n.BSSID] = n
	}
	return networks
}

// requester sends a device's own action frames.
type requester struct {
	device
	kernel  *nl80211.Conn
	ifindex int
	bssid   chain.MAC
}

func (d device) requester(bssid chain.MAC) requester {
	d.awaitStatus("bssid", bssid.String())
	r := requester{device: d, bssid: bssid}
	lab.Must(d.OnLink("wlan0", func(link netlink.Link) (err error) {
		r.ifindex = link.Attrs().Index
		r.kernel, err = nl80211.Open()
		return err
	}))
	d.site.Defer(r.kernel.Close)
	for _, action := range []airtime.Action{airtime.Response, airtime.Delete} {
		lab.Must(r.kernel.Listen(r.ifindex, airtime.Category, byte(action)))
	}
	return r
}

func (r requester) request(precedence airtime.Precedence) []byte {
	spec := airtime.Speech()
	spec.Inactivity = 0 // The stream will carry no traffic, and must not expire.
	return airtime.Frame{To: r.bssid, From: r.address, BSSID: r.bssid, Token: 1, Spec: spec, Precedence: precedence}.Encode()
}

func (r requester) send(frame []byte) { lab.Must(r.kernel.Send(r.ifindex, frame)) }

func (r requester) expect(action airtime.Action, code airtime.Code) {
	for {
		if event := lab.Receive(r.site, "the access point's word on the stream", r.kernel.Events()); event.Kind == nl80211.Received {
			f := must(airtime.Decode(event.Frame))
			lab.Expect(f.Action == action && f.Code == code, "the access point sent %+v", f)
			return
		}
	}
}
