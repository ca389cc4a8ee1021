package node

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"slices"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/ecrit/directory"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/plane/link"
	"github.com/emsvc/emsvc/internal/wifi/anqp"
	"github.com/emsvc/emsvc/internal/wifi/hostapd"
	"github.com/emsvc/emsvc/location"
)

const advertiseInterval = time.Second

// advertising is what a relay's access points say to strangers.
type advertising struct {
	changed   signal
	directory *connection.Directory // the PONA's last word
	alerts    map[string]beaconAlerts
	states    []hostapd.State
}

type beaconAlerts struct {
	hashes [][8]byte
	uri    string
}

// announceAlerts has a port's beacons carry these Alert Identifier Hashes, and ANQP the URI that the
// alerts are fetched under. With none it takes them out. It needs the lock, and never waits.
func (n *Node) announceAlerts(port string, hashes [][8]byte, uri string) {
	a := &n.advertising
	if was := a.alerts[port]; slices.Equal(was.hashes, hashes) && was.uri == uri {
		return
	}
	if a.alerts == nil {
		a.alerts = map[string]beaconAlerts{}
	}
	if a.alerts[port] = (beaconAlerts{slices.Clone(hashes), uri}); len(hashes) == 0 && uri == "" {
		delete(a.alerts, port)
	}
	a.changed.raise()
}

// BSS is what an interface advertises by the configuration alone. With no name it is any radio of the node.
func (c *Config) BSS(name string) hostapd.BSS {
	return c.bss(name, c.Location.Refine(c.Port[c.portTable(name)].Location), nil)
}

func (c *Config) bss(name string, place location.Location, d *connection.Directory) hostapd.BSS {
	var info anqp.Info
	if d != nil {
		info = d.Info
	} else {
		info, _ = directory.Config{}.Info(place.Country, nil)
	}
	info.Location = place
	return hostapd.BSS{
		Interface: name, EmergencyOnly: slices.Contains(c.confinement(name).scopes(), 0), Reachable: true, Info: info, TableID: c.Hostapd.TableID,
	}
}

func (n *Node) bssOf(p *port) hostapd.BSS {
	a, place := &n.advertising, n.ownLocation().Refine(n.config.Port[n.config.portTable(p.name)].Location)
	if a.directory != nil {
		if at := slices.IndexFunc(a.directory.Radios, func(r connection.Radio) bool { return r.Port == p.report.Number }); at >= 0 {
			place = a.directory.Radios[at].Location
		}
	}
	if p.report.Moving {
		place.Position = location.LCI(p.settings.Hop.Position).Position()
	}
	bss := n.config.bss(p.name, place, a.directory)
	bss.Reachable = n.state.Rank != link.NoRank && p.failure() == nil && (a.directory == nil || a.directory.Reachable)
	bss.Alerts, bss.Info.AlertURI = a.alerts[p.name].hashes, a.alerts[p.name].uri
	return bss
}

// Advertised returns what each port would advertise now, and under no name what a further radio would.
func (n *Node) Advertised() []hostapd.BSS {
	n.mu.Lock()
	defer n.mu.Unlock()
	all := []hostapd.BSS{n.config.bss("", n.ownLocation(), n.advertising.directory)}
	for _, p := range n.ports {
		all = append(all, n.bssOf(p))
	}
	return all
}

// keepAdvertised talks to hostapd without the lock, so that one that hangs holds up nothing else.
func (n *Node) keepAdvertised(ctx context.Context) {
	if n.tap != nil {
		return // a PONA has no directory from above
	}
	var keeper hostapd.Keeper
	for tick := time.Tick(advertiseInterval); ; {
		select {
		case <-ctx.Done():
			return
		case <-tick:
		case <-n.advertising.changed:
		}
		n.mu.Lock()
		// What the last process said stands while this one finds its way.
		c, settled := n.config.Hostapd, n.advertising.directory != nil || time.Since(n.started) > settling
		n.mu.Unlock()
		if settled {
			states := keeper.Update(ctx, c, n.Advertised()[1:])
			n.mu.Lock()
			n.advertising.states = states
			n.mu.Unlock()
		}
	}
}

// hear keeps a directory beyond the registration that brought it.
func (a *advertising) hear(d *connection.Directory) {
	if d != nil && d != a.directory {
		a.directory = d
		a.changed.raise()
	}
}

func (a *advertising) alarms(raise func(bool, string)) {
	for _, s := range a.states {
		raise(s.Problem != "", fmt.Sprintf("hostapd on %s: %s", s.Interface, s.Problem))
	}
}

func withdraw(c hostapd.Config, ifindex int) {
	if i, err := net.InterfaceByIndex(ifindex); err == nil {
		c.Withdraw(context.Background(), i.Name)
	}
}

// OnlyRadio returns the name of the node's Wi-Fi port, if it has exactly one.
func (c *Config) OnlyRadio() string {
	interfaces, _ := findInterfaces(c) // then there is none
	radios := slices.DeleteFunc(interfaces, func(i netInterface) bool {
		return *cmp.Or(c.Port[c.portTable(i.name)].Medium, (*Medium)(&i.medium)) != Medium(chain.MediumWiFi)
	})
	if len(radios) != 1 {
		return ""
	}
	return radios[0].name
}
