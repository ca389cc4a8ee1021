package airtime

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/wifi/nl80211"
)

const refreshInterval = 5 * time.Second

// ConfigFunc returns an arbiter's current configuration, and the names of the node's radio ports.
type ConfigFunc func() (Config, []string)

// Arbiter answers ADDTS requests on a node's access points. Only the goroutine in [Arbiter.Run] uses its fields, except
// for the report, which it publishes atomically.
type Arbiter struct {
	report atomic.Pointer[Report]

	admission admissionController
	kernel    *nl80211.Conn
	served    []nl80211.AccessPoint
	alarms    []string
}

// Report is a snapshot of an arbiter's reservations, counters and alarms.
type Report struct {
	Radios []Radio
	Counts Counts
	Alarms []string
}

// Radio is the reservation table of one radio.
type Radio struct {
	Interfaces []string `json:"interfaces"`
	Percent    float64  `json:"percent"`
	Streams    []Stream `json:"streams"`
}

// Stream is one reservation.
type Stream struct {
	Station    chain.MAC `json:"station"`
	Precedence string    `json:"precedence"`
	Percent    float64   `json:"percent"`
}

func percent(d time.Duration) float64 { return float64(d/(100*time.Microsecond)) / 100 }

func (r Radio) String() string {
	text := fmt.Sprintf("%s: %.1f%% granted", strings.Join(r.Interfaces, ", "), r.Percent)
	for _, s := range r.Streams {
		text += fmt.Sprintf("\n  %s %s %.1f%%", s.Station, s.Precedence, s.Percent)
	}
	return text
}

// Report returns the latest snapshot. It may be called from any goroutine, and never blocks.
func (a *Arbiter) Report() Report {
	if r := a.report.Load(); r != nil {
		return *r
	}
	return Report{}
}

// Run answers requests until ctx ends. It calls currentConfig every five seconds, and whenever a station associates. It may be
// called again after it has returned or panicked, and then starts with no reservations.
func (a *Arbiter) Run(ctx context.Context, currentConfig ConfigFunc) {
	defer a.publish()
	defer a.release()
	a.admission.tables = map[int]reservationTable{}
	refresh := func() {
		config, ports := currentConfig()
		a.refresh(ctx, config, ports)
	}
	refresh()
	due := time.Tick(refreshInterval)
	for {
		a.publish()
		var events <-chan nl80211.Event
		if a.kernel != nil {
			events = a.kernel.Events()
		}
		select {
		case <-ctx.Done():
			return
		case <-due:
			refresh()
		case event := <-events:
			if event.Kind == nl80211.Joined { // its hostapd may have just started
				refresh()
			} else {
				a.receive(event)
			}
		}
	}
}

// release closes the nl80211 connection and drops all reservations.
func (a *Arbiter) release() {
	if a.kernel != nil {
		a.kernel.Close()
	}
	a.kernel, a.served = nil, nil
	clear(a.admission.tables)
}

// refresh applies the configuration, and ends the streams of stations that have left or are idle.
func (a *Arbiter) refresh(ctx context.Context, c Config, ports []string) {
	a.admission.config, a.alarms = c, nil
	if !c.Enabled || len(ports) == 0 {
		a.release()
		return
	}
	if err := a.register(ctx, ports); err != nil {
		a.alarms = append(a.alarms, fmt.Sprintf("requests for airtime go unanswered: %v; check the Wi-Fi driver, or set airtime.enabled = false", err))
	}
	a.send(a.admission.expire(func(bssid, station chain.MAC) (bool, time.Duration) {
		if ap, ok := a.network(bssid); ok {
			return a.kernel.Station(ap.Ifindex, station)
		}
		return false, 0
	}))
}

// register subscribes to ADDTS and DELTS frames on the access points among ports. It does so on every refresh,
// because the kernel silently drops the subscription when hostapd restarts.
func (a *Arbiter) register(ctx context.Context, ports []string) (err error) {
	if a.kernel == nil {
		a.kernel, err = nl80211.OpenContext(ctx)
		if errors.Is(err, syscall.ENOENT) {
			return nil // this kernel has no Wi-Fi: the ports are cables to access points
		} else if err != nil {
			return err
		}
	}
	all, err := a.kernel.AccessPoints()
	if err != nil {
		return err
	}
	before := a.served
	a.served = nil
	for _, ap := range all {
		// The stations of a dynamic VLAN, as on wlan0.911, send their requests to wlan0.
		if !slices.ContainsFunc(ports, func(port string) bool { return port == ap.Name || strings.HasPrefix(port, ap.Name+".") }) {
			continue
		}
		err := errors.Join(a.kernel.Listen(ap.Ifindex, Category, byte(Request)), a.kernel.Listen(ap.Ifindex, Category, byte(Delete)))
		ours := slices.ContainsFunc(before, func(b nl80211.AccessPoint) bool { return b.Ifindex == ap.Ifindex })
		switch taken := errors.Is(err, syscall.EALREADY); {
		case err == nil, taken && ours:
			a.served = append(a.served, ap)
		case taken:
			a.alarms = append(a.alarms, "another program takes the requests for airtime on "+ap.Name+": stop it, or set airtime.enabled = false")
		default:
			cause, _, _ := strings.Cut(err.Error(), "\n")
			a.alarms = append(a.alarms, fmt.Sprintf("requests for airtime on %s go unanswered: %s; check the Wi-Fi driver, or set airtime.enabled = false", ap.Name, cause))
		}
	}
	return nil
}

func (a *Arbiter) network(bssid chain.MAC) (nl80211.AccessPoint, bool) {
	if at := slices.IndexFunc(a.served, func(ap nl80211.AccessPoint) bool { return ap.BSSID == bssid }); at >= 0 {
		return a.served[at], true
	}
	return nl80211.AccessPoint{}, false
}

func (a *Arbiter) receive(event nl80211.Event) {
	at := slices.IndexFunc(a.served, func(ap nl80211.AccessPoint) bool { return ap.Ifindex == event.Ifindex })
	if at < 0 {
		return
	}
	ap := a.served[at]
	if event.Kind == nl80211.Left {
		a.admission.removeStation(ap.BSSID, event.Station)
		return
	}
	f, err := Decode(event.Frame)
	if err != nil || f.To != ap.BSSID || f.BSSID != ap.BSSID {
		a.admission.counts.Malformed++
		return
	}
	if joined, _ := a.kernel.Station(ap.Ifindex, f.From); !joined {
		a.admission.counts.Unassociated++
		return
	}
	a.send(a.admission.receive(ap.Radio, f))
}

func (a *Arbiter) send(frames []Frame) {
	for _, f := range frames {
		ap, ok := a.network(f.BSSID)
		if !ok || a.kernel.Send(ap.Ifindex, f.Encode()) != nil {
			a.admission.counts.Unsent++
		}
	}
}

func (a *Arbiter) publish() {
	report, names := Report{Counts: a.admission.counts, Alarms: a.alarms}, map[int][]string{}
	for _, ap := range a.served {
		names[ap.Radio] = append(names[ap.Radio], ap.Name)
	}
	for _, number := range slices.Sorted(maps.Keys(names)) {
		l := a.admission.tables[number]
		radio := Radio{Interfaces: names[number], Percent: percent(l.time()), Streams: []Stream{}}
		for _, s := range l {
			radio.Streams = append(radio.Streams, Stream{s.station, s.precedence.String(), percent(s.time())})
		}
		report.Radios = append(report.Radios, radio)
	}
	a.report.Store(&report)
}
