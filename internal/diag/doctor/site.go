package doctor

import (
	"errors"
	"io/fs"
	"slices"
	"strings"
	"time"

	"github.com/emsvc/emsvc/internal/daemon/control"
	"github.com/emsvc/emsvc/internal/node"
	"github.com/emsvc/emsvc/internal/util/shell"
	"github.com/emsvc/emsvc/location"
)

// expiryWarning is how long before its expiry a certificate causes a warning. ACME clients renew earlier than that.
const expiryWarning = 14 * 24 * time.Hour

func (f Facts) keys(r *Report) {
	const check, worldReadable = "keys", 0o004
	enroll := "MAC"
	if f.Address.Unicast() {
		enroll = f.Address.String()
	}
	switch k := f.Key; {
	case k.Path == "":
		r.add(check, Warning, "this relay is not enrolled: calls work, but the PONA cannot verify where they come from").
			fix("run `pona enroll %s` on the PONA, copy the result here, and set key_file to its path", enroll)
	case denied(k.Err):
		r.add(check, Skipped, "this user may not read %s", k.Path).fix(asRoot)
	case f.PONA != nil && errors.Is(k.Err, fs.ErrNotExist):
		r.add(check, faultIf(f.PONA.Clustered || f.Daemon != nil), "there is no %s, so the next start creates the secret of a NEW site", k.Path).
			fix("for a new site, start the PONA or enroll a relay; otherwise copy site.key from another PONA or from the backup")
	case f.PONA != nil && k.Err != nil:
		r.add(check, Fault, "%v", k.Err).fix("restore it from the backup, or from another PONA of the site")
	case k.Err != nil:
		r.add(check, Fault, "%v", k.Err).fix("run `pona enroll %s` on the PONA, and copy the result to %s", enroll, k.Path)
	case k.Mode&worldReadable != 0:
		r.add(check, Fault, "every user may read %s, and so forge locations", k.Path).run("chmod o= %s", shell.Quote(k.Path))
	}
	if f.PONA == nil {
		r.okIfNoFindings(check, "enrolled as %s", f.Address)
		return
	}
	for _, c := range f.PONA.Certificates {
		if now := f.Clock.Now; now.Before(c.NotBefore) || now.Add(expiryWarning).After(c.NotAfter) {
			r.add(check, faultIf(now.Before(c.NotBefore) || now.After(c.NotAfter)), "%s is valid only from %s to %s", c.Key,
				c.NotBefore.Format(time.DateOnly), c.NotAfter.Format(time.DateOnly)).fix("renew it, and restart the PONA")
		}
	}
	if err := f.PONA.Files; denied(err) {
		r.add(check, Skipped, "%v", err).fix(asRoot)
	} else if err != nil {
		r.add(check, Fault, "%v", err).fix("supply or correct that file: without it the PONA does not start, or runs without the feature that needs it")
	}
	r.okIfNoFindings(check, "the site's secret is %s: keep a backup", f.Key.Path)
}

func (f Facts) location(r *Report) {
	const check = "location"
	l := f.Config.Location
	onPorts := f.anyPort(func(p node.InspectedPort) bool { return !f.Config.Port[p.Table].Location.IsZero() })
	switch {
	case l.IsZero() && f.Config.GPSD != "":
		r.add(check, OK, "the location comes from gpsd")
	case l.IsZero() && f.PONA != nil:
		r.add(check, Fault, "this PONA has no location, so a call whose relays have none reaches the PSAP without a location").fix("put this machine's street address in [location]")
	case l.IsZero() && f.Relay.AsksSwitch:
		r.add(check, OK, "the location is learned from the switch")
	case l.IsZero() && !onPorts && f.Daemon != nil && f.Daemon.LocationCheck == node.VerdictOK:
		r.add(check, OK, "the PONA has this relay's location")
	case l.IsZero() && !onPorts:
		name := "MAC"
		if f.Address.Unicast() {
			name = f.Address.String()
		}
		r.add(check, Skipped, "this relay has no location of its own").fix("set it in [location], or check with `pona locate --node %s` that the PONA's database has it", name)
	case l.IsZero():
		r.add(check, OK, "the ports have their own locations")
	case l.Known() && *l.Latitude == 0 && *l.Longitude == 0:
		r.add(check, Fault, "0, 0 is in the Gulf of Guinea").fix("correct latitude and longitude in [location], or leave them out")
	case f.PONA != nil && len(missingKeys(l)) > 0: // A relay's location is completed from the nodes upstream.
		r.add(check, Warning, "%s is not enough to send help to", l).fix("add %s to [location]", strings.Join(missingKeys(l), ", "))
	}
	roomApplies := f.anyPort(func(p node.InspectedPort) bool { return p.Medium.Radio() || f.Config.Port[p.Table].Location.Room != "" })
	if l.Room != "" && len(f.Ports) > 0 && !roomApplies {
		r.add(check, Warning, "the room in [location] applies only to callers on radio ports, because a cable may lead anywhere").fix("put it in [port.NAME.location]")
	}
	r.okIfNoFindings(check, "%s", l)
}

// missingKeys returns the configuration keys that an address lacks. A position without any address is sufficient.
func missingKeys(l location.Location) (keys []string) {
	if l.Known() && l.Civic == (location.Civic{}) {
		return nil
	}
	lacks := func(key string, values ...string) {
		if strings.Join(values, "") == "" {
			keys = append(keys, key)
		}
	}
	lacks("country", l.Country)
	if !l.Known() {
		lacks("city", l.City, l.PostalCommunity, l.County)
		lacks("street", l.Street, l.StreetGroup, l.Landmark)
		lacks("number", l.Number, l.Building, l.Landmark)
	}
	return keys
}

func (f Facts) routes(r *Report) {
	const check, forbidden, unavailable = "routes", 403, 503
	if f.PONA == nil {
		return
	}
	for _, route := range f.PONA.Routes {
		switch {
		case route.Status == 0 && route.Connected:
			r.add(check, Warning, "%s accepts a connection, but does not answer OPTIONS", route.URI).fix("some servers never do: make a test call, and ask the route's operator to answer OPTIONS")
		case route.Status == 0:
			r.add(check, Fault, "%s does not answer: %s", route.URI, route.Problem).fix("check the URI, DNS and the firewall, and that its operator knows this machine's address")
		case route.Status == unavailable:
			r.add(check, Fault, "%s says that it is out of service (503)", route.URI).fix("tell its operator, and list a second route in routing.default")
		case route.Unencrypted:
			r.add(check, Warning, "%s is reached only without TLS: %s", route.URI, route.Problem).fix("correct its name or port, or put its certificate authority in sip.ca")
		case route.Status == forbidden:
			r.add(check, Warning, "%s forbids OPTIONS (403), and may forbid calls too", route.URI).fix("have its operator allow this machine's address, and make a test call")
		default:
			r.add(check, OK, "%s answers OPTIONS with %d, at %s", route.URI, route.Status, route.Via)
		}
	}
	if !f.PONA.TestRoutes {
		r.add(check, Skipped, "the PONA answers test calls itself, so they do not test the route to the PSAP").fix("agree on tests with the PSAP or the carrier, and name the route in routing.test")
	}
	for _, advice := range f.PONA.Advice {
		r.add("settings", Warning, "%s", advice).fix("change that in the configuration")
	}
}

// reportedElsewhere holds substrings of the daemon's alarms whose causes are already reported, with a fix, by another
// check.
var reportedElsewhere = []string{
	"NOT ENROLLED", "no uplink", "no live uplink", "a PONA of another site", "cannot verify this relay", "no interface", "ignores priority", "filters out VLAN",
	"has an MTU", "no 802.1p", "the room in [location]", "matches no port", "no [location]",
	"no way up", "no live way up", "is for no port", // as the first release words them, whose daemon may still be running
}

func (f Facts) daemon(r *Report) {
	const check = "daemon"
	switch {
	case errors.Is(f.DaemonErr, control.ErrNotRunning):
		r.add(check, Skipped, "the daemon is not running, so its uplink and alarms cannot be checked").fix("start it, and run this again")
	case f.Daemon == nil && denied(f.State.Unwritable):
		r.add(check, Skipped, "this user has no permission to query the daemon").fix(asRoot)
	case f.Daemon == nil:
		r.add(check, Fault, "the daemon does not answer: %v", f.DaemonErr).fix("restart it")
	default:
		f.alarms(r, check)
	}
}

func (f Facts) alarms(r *Report, check string) {
	s := f.Daemon
	raised := func(part string) bool {
		return slices.ContainsFunc(s.Alarms, func(alarm string) bool { return strings.Contains(alarm, part) })
	}
	switch {
	case f.PONA != nil:
	case raised("a PONA of another site"):
		r.add(check, Fault, "the relay hears a PONA of another site, which did not issue its key").fix("run `pona enroll %s` on that PONA, copy the result to key_file, and send SIGHUP", s.Node)
	case s.Uplink == nil || !s.Uplink.Live:
		r.add(check, Fault, "the relay has no live uplink to a PONA").
			fix("check that the PONA is running, that the port towards it is in ports at both ends, and that the link's VLAN is in [port.NAME] vlans")
	case raised("cannot verify this relay"):
		r.add(check, Fault, "the PONA cannot verify this relay's hops").fix("enroll each upstream relay; if this relay's key was revoked, run `pona enroll %s` again", s.Node)
	}
	for _, alarm := range s.Alarms {
		switch {
		case slices.ContainsFunc(reportedElsewhere, func(part string) bool { return strings.Contains(alarm, part) }):
		case f.PONA != nil && (slices.Contains(f.PONA.Advice, alarm) || f.isSilentRoute(alarm)):
		case strings.HasPrefix(alarm, "location check: "):
			r.add(check, Warning, "%s", alarm).fix("correct [location] or [port.NAME.location] here, or the row in the PONA's location database; `pona audit` lists every mismatch")
		default:
			isFault := strings.HasPrefix(alarm, "NOT CONFINED") || strings.Contains(alarm, "the health check fails") ||
				strings.Contains(alarm, "the test connection fails") // as the first release words it
			r.add(check, faultIf(isFault), "%s", alarm).fix("follow the advice in this alarm; the daemon's log shows when it began")
		}
	}
	r.okIfNoFindings(check, "the daemon is running, and has no other alarm")
}

// isSilentRoute reports whether an alarm says that a route does not answer, which the check of the routes has reported.
func (f Facts) isSilentRoute(alarm string) bool {
	for _, route := range f.PONA.Routes {
		if strings.Contains(alarm, route.URI+" does not answer: ") {
			return true
		}
	}
	return false
}
