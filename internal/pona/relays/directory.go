package relays

import (
	"cmp"
	"context"
	"reflect"
	"slices"
	"time"

	"github.com/emsvc/emsvc/internal/daemon/task"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/pona/locator"
	"github.com/emsvc/emsvc/locdb"
	"github.com/emsvc/emsvc/sip"
)

const (
	// maxRadios keeps a directory well inside one message.
	maxRadios = 16
	// maxUnacknowledged keeps a terminal that asks and never listens from filling its queue.
	maxUnacknowledged = 16
	// directoryInterval is how often the PONA looks whether the directory may have changed.
	directoryInterval = 500 * time.Millisecond
)

// PSAPReachable is false only if every route for real calls is known to be down.
func (r *Registry) PSAPReachable() bool { return !r.psapUnreachable.Load() }

// directoryFor returns the site's services, for the country in which a connection's calls would be dialled.
// For a relay it adds the locations of its radios. The registration is nil for a terminal.
func (r *Registry) directoryFor(conn *connection.Conn, reg *registration) *connection.Directory {
	s, settings := r.Locator.Snapshot(), r.Settings()
	d := &connection.Directory{Reachable: r.PSAPReachable()}
	country := r.Locator.Locate(conn.Chain(), conn.Keys().ID(), locdb.Sighting{}).Verified.Country
	if reg != nil {
		d.Radios = reg.radios(s)
	}
	for _, radio := range d.Radios {
		country = cmp.Or(radio.Location.Country, country)
	}
	d.Info, _ = settings.Advertise.Info(cmp.Or(country, s.Settings.Location.Country), settings.OwnServices)
	return d
}

// radios returns where the PONA places the relay's radios that do not move.
func (reg *registration) radios(s *locator.Snapshot) (radios []connection.Radio) {
	for _, port := range reg.ports {
		if !port.Medium.Radio() || port.Moving || len(radios) == maxRadios {
			continue
		}
		where, found := s.LocatePort(reg.node, port.Name)
		if !found || where.Hops[0].Location.IsZero() { // The site's last resort is not where this radio is.
			continue
		}
		encoded, _ := where.Place.AppendBinary(nil) // Only its length matters.
		if len(encoded) < connection.MaxText/maxRadios {
			radios = append(radios, connection.Radio{Port: port.Number, Location: where.Place})
		}
	}
	return radios
}

func (r *Registry) answerServices(conn *connection.Conn, question connection.Message) {
	if conn.Queued() < maxUnacknowledged {
		d := r.directoryFor(conn, r.registrationOf(conn.Keys().ID()))
		conn.Send(connection.Message{Type: connection.Services, CallID: question.CallID, Directory: d})
	}
}

// sendDirectory sends a relay the directory, unless the relay has it already.
func (r *Registry) sendDirectory(conn *connection.Conn, reg *registration) {
	if d := r.directoryFor(conn, reg); !reflect.DeepEqual(d, reg.directory) {
		reg.directory = d
		conn.Send(connection.Message{Type: connection.Services, CallID: reg.round, Directory: d})
	}
}

// DirectoryTask returns the task that sends the relays a new directory
// when the configuration, the locations or the health of the routes have changed.
func (r *Registry) DirectoryTask() task.Task {
	last := r.Locator.Snapshot()
	return task.Task{Name: "service directory", Run: task.Every(directoryInterval, func(context.Context) {
		s := r.Locator.Snapshot()
		unreachable := !anyRouteWorks(r.Routes(), s.Settings.TestOnlyURIs())
		wasUnreachable := r.psapUnreachable.Swap(unreachable)
		if s == last && unreachable == wasUnreachable {
			return
		}
		last = s
		for _, id := range r.registeredConnections() {
			r.withRegistration(id, r.sendDirectory)
		}
	})}
}

// anyRouteWorks also holds while no route is monitored yet.
func anyRouteWorks(routes []sip.RouteStatus, testOnly []string) bool {
	works := func(route sip.RouteStatus) bool {
		return route.Trouble() == "" && !slices.Contains(testOnly, route.URI)
	}
	return len(routes) == 0 || slices.ContainsFunc(routes, works)
}
