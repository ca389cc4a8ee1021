package beacon

import (
	"slices"

	"github.com/emsvc/emsvc/internal/ecrit/directory"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/wifi/hostapd"
	"github.com/emsvc/emsvc/location"
)

// Settings are what a relay knows that affects its advertisements.
type Settings struct {
	Hostapd hostapd.Config
	// Directory is the latest that a PONA has sent. While it is nil, the emergency numbers are those of the location's country.
	Directory *connection.Directory
	Starting  bool // the relay has not yet had time to find its uplink
	Live      bool // the uplink leads to a PONA
	Ports     []Port
}

// Port is an interface that may have a hostapd.
type Port struct {
	Name          string
	Number        uint16
	Location      location.Location  // as the relay knows it
	Position      *location.Position // from gpsd, or nil unless the port is moving
	EmergencyOnly bool
	Usable        bool      // the datapath is attached
	Alerts        [][8]byte // the Alert Identifier Hashes for the beacons
	AlertURI      string    // the URI that stations fetch those alerts under
}

// BSSs returns what each port advertises.
func (s Settings) BSSs() []hostapd.BSS {
	var all []hostapd.BSS
	for _, p := range s.Ports {
		bss := s.BSS(p.Name, s.locationOf(p), p.EmergencyOnly)
		bss.Reachable = s.Live && p.Usable && (s.Directory == nil || s.Directory.Reachable)
		bss.Alerts = p.Alerts
		bss.Info.AlertURI = p.AlertURI
		all = append(all, bss)
	}
	return all
}

// BSS returns what an interface at a location advertises while emergency service is reachable and no alert is active.
func (s Settings) BSS(name string, at location.Location, emergencyOnly bool) hostapd.BSS {
	bss := hostapd.BSS{Interface: name, EmergencyOnly: emergencyOnly, Reachable: true, TableID: s.Hostapd.TableID}
	if s.Directory != nil {
		bss.Info = s.Directory.Info
	} else {
		bss.Info, _ = directory.Config{}.Info(at.Country, nil)
	}
	bss.Info.Location = at
	return bss
}

// locationOf prefers the PONA's location for a port to the relay's own, and gpsd's position to both.
func (s Settings) locationOf(p Port) location.Location {
	l := p.Location
	if s.Directory != nil {
		at := slices.IndexFunc(s.Directory.Radios, func(r connection.Radio) bool { return r.Port == p.Number })
		if at >= 0 {
			l = s.Directory.Radios[at].Location
		}
	}
	if p.Position != nil {
		l.Position = *p.Position
	}
	return l
}
