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

const reviewInterval = 5 * time.Second

// Orders tell an arbiter its rules, and the interfaces that are the node's radio ports.
type Orders func() (Config, []string)

// Arbiter answers ADDTS requests on a node's access points.
type Arbiter struct {
	report atomic.Pointer[Report]

	desk   desk
	kernel *nl80211.Conn
	served []nl80211.AccessPoint
	alarms []string
}

// Report is how things stand.
type Report struct {
	Radios []Radio
	Counts Counts
	Alarms []string
}

// Radio is one ledger.
type Radio struct {
	Interfaces []string `json:"interfaces"`
	Percent    float64  `json:"percent"`
	Streams    []Stream `json:"streams"`
}

// Stream is one entry.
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

// Report may be called at any time, and never waits.
func (a *Arbiter) Report() Report {
	if r := a.report.Load(); r != nil {
		return *r
	}
	return Report{}
}

// Run serves until ctx ends. It asks for orders every few seconds, and whenever a station joins.
func (a *Arbiter) Run(ctx context.Context, orders Orders) {
	defer a.resign()
	a.desk.ledgers = map[int]ledger{}
	a.review(orders())
	for due := time.Tick(reviewInterval); ; {
		a.publish()
		var events <-chan nl80211.Event
		if a.kernel != nil {
			events = a.kernel.Events()
		}
		select {
		case <-ctx.Done():
			return
		case <-due:
			a.review(orders())
		case event := <-events:
			if event.Kind == nl80211.Joined { // its hostapd may have just started
				a.review(orders())
			} else {
				a.hear(event)
			}
		}
	}
}

func (a *Arbiter) resign() {
	if a.kernel != nil {
		a.kernel.Close()
	}
	a.kernel, a.served = nil, nil
	clear(a.desk.ledgers)
}

func (a *Arbiter) review(c Config, ports []string) {
	if a.desk.config, a.alarms = c, nil; !c.Enabled || len(ports) == 0 {
		a.resign()
		return
	}
	if err := a.enlist(ports); err != nil {
		a.alarms = append(a.alarms, fmt.Sprint("requests for airtime go unanswered: ", err))
	}
	a.send(a.desk.review(func(bssid, station chain.MAC) (bool, time.Duration) {
		if ap, ok := a.network(bssid); ok {
			return a.kernel.Station(ap.Ifindex, station)
		}
		return false, 0
	}))
}

// enlist asks for the frames every time, since the kernel forgets that unannounced when hostapd restarts.
func (a *Arbiter) enlist(ports []string) (err error) {
	if a.kernel == nil {
		if a.kernel, err = nl80211.Open(); errors.Is(err, syscall.ENOENT) {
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
			a.alarms = append(a.alarms, fmt.Sprintf("requests for airtime on %s go unanswered: %s", ap.Name, cause))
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

func (a *Arbiter) hear(event nl80211.Event) {
	at := slices.IndexFunc(a.served, func(ap nl80211.AccessPoint) bool { return ap.Ifindex == event.Ifindex })
	if at < 0 {
		return
	}
	ap := a.served[at]
	if event.Kind == nl80211.Left {
		a.desk.left(ap.BSSID, event.Station)
	} else if f, err := Decode(event.Frame); err != nil || f.To != ap.BSSID || f.BSSID != ap.BSSID {
		a.desk.counts.Malformed++
	} else if joined, _ := a.kernel.Station(ap.Ifindex, f.From); !joined {
		a.desk.counts.Stranger++
	} else {
		a.send(a.desk.hear(ap.Radio, f))
	}
}

func (a *Arbiter) send(frames []Frame) {
	for _, f := range frames {
		if ap, ok := a.network(f.BSSID); !ok || a.kernel.Send(ap.Ifindex, f.Encode()) != nil {
			a.desk.counts.Unsent++
		}
	}
}

func (a *Arbiter) publish() {
	report, names := Report{Counts: a.desk.counts, Alarms: a.alarms}, map[int][]string{}
	for _, ap := range a.served {
		names[ap.Radio] = append(names[ap.Radio], ap.Name)
	}
	for _, number := range slices.Sorted(maps.Keys(names)) {
		l := a.desk.ledgers[number]
		radio := Radio{Interfaces: names[number], Percent: percent(l.time()), Streams: []Stream{}}
		for _, s := range l {
			radio.Streams = append(radio.Streams, Stream{s.station, s.precedence.String(), percent(s.time())})
		}
		report.Radios = append(report.Radios, radio)
	}
	a.report.Store(&report)
}
