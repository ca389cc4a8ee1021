// Package setup measures a PONA's call set-up and its control plane.
package setup

import (
	"fmt"
	"math"
	"os"
	"path/filepath"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/emsvc/emsvc/hack/bench/load"
	"github.com/emsvc/emsvc/internal/daemon/control"
	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/internal/pona/calllog"
)

const (
	districts, districtsPerRow, corners = 100, 10, 200
	// diskWriteTime is long enough for the PONA to write the binding and the record of a call.
	diskWriteTime = 300 * time.Millisecond
)

// loadedSite is a site that gives its PONA realistic work. Every call has a verified chain, gets its room from the
// location database and its PSAP from the boundaries, and leaves a binding on disk.
type loadedSite struct {
	*load.Site
	state string
}

// siteSize is the number of the relay's ports, and of rows in the location database.
type siteSize struct{ ports, rows int }

var defaultSize = siteSize{ports: 50, rows: 10_000}

func routing(calls int) string {
	return lab.Routing + fmt.Sprintf("boundaries = [\"districts.geojson\"]\n[limits]\ncalls = %d\n", calls)
}

func newLoadedSite(in *lab.Site, size siteSize, settings string) *loadedSite {
	const maxCalls = 4000
	c := &loadedSite{state: onDisk(in)}
	c.Site = load.NewSite(in, load.Options{Ports: size.ports, Relay: true, Routing: routing(maxCalls), Settings: settings, Prepare: func(h *lab.Host) {
		lab.Must(os.Symlink(c.state, h.File("state")))
		h.Write("districts.geojson", boundaries())
	}})
	var rows strings.Builder
	rows.WriteString("node,port,country,state,city,street,number,floor,room,latitude,longitude\n")
	for i := range size.rows {
		node, port := c.Relay.Host.Node.String(), i+1
		if i >= size.ports {
			node, port = fmt.Sprintf("02:01:00:00:%02x:%02x", i/48>>8, i/48&0xFF), i%48+1
		}
		north, east := near(i%districts, 0.2, 0)
		fmt.Fprintf(&rows, "%s,eth%d,US,CO,Boulder,Pine Street,%d,3,301,%.6f,%.6f\n", node, port, i+1, north, east)
	}
	c.PONA.Command("locations", "import", c.PONA.Host.Write("places.csv", rows.String())).Succeed()
	c.PONA.AwaitRoute()
	return c
}

// onDisk makes a temporary directory on a real disk. The lab's own directories are in memory.
func onDisk(in *lab.Site) string {
	dir, err := os.MkdirTemp("/var/tmp", "emsvc-bench")
	lab.Must(err)
	in.Defer(func() { _ = os.RemoveAll(dir) }) // Anything that is left stays in /var/tmp.
	var system unix.Statfs_t
	lab.Must(unix.Statfs(dir, &system))
	lab.Expect(system.Type != unix.TMPFS_MAGIC, "%s is not on a disk", dir)
	return dir
}

// near returns a point near the centre of a district. The distance is in grid cells, and the angle in full turns.
func near(district int, cells, turns float64) (north, east float64) {
	const cell = 0.005
	sin, cos := math.Sincos(2 * math.Pi * turns)
	return 40 + cell*(float64(district/districtsPerRow)+cells*sin), -105.3 + cell*(float64(district%districtsPerRow)+cells*cos)
}

// boundaries returns the service boundaries of all districts as GeoJSON, one feature to a line.
func boundaries() string {
	var text []byte
	for district := range districts {
		text = fmt.Appendf(text, `{"properties":{"ServiceURI":"sip:district%d@%s;transport=tcp"},"geometry":{"type":"Polygon","coordinates":[[`, district, lab.PSAPAddress)
		for corner := range corners {
			north, east := near(district, 0.4+0.1*float64(corner%2), float64(corner)/corners)
			if corner > 0 {
				text = append(text, ',')
			}
			text = fmt.Appendf(text, "[%.6f,%.6f]", east, north)
		}
		text = append(text, "]]}}\n"...)
	}
	return string(text)
}

// expectRealWork fails if any call so far has skipped part of the work, such as verifying its chain or finding its
// PSAP.
func (c *loadedSite) expectRealWork() {
	for _, counter := range []string{"calls_unverified", "calls_stale_location", "calls_without_location", "calls_location_conflict", "route_failures", "disk_failures", "record_failures"} {
		lab.Expect(c.PONA.Count(counter) == 0, "the PONA counts %s", counter)
	}
	records, err := control.Query[[]calllog.Record](c.state, calllog.ListRequest, calllog.Query{Limit: 1})
	lab.Must(err)
	r := records[0]
	lab.Expect(r.Location.Room == "301" && strings.HasPrefix(r.Route(), "sip:district"), "a call from %s went to %s", r.Location, r.Route())
}

// paced calls do a number of times, at a steady rate.
func paced(times, perSecond int, do func(i int)) {
	for i, start := 0, time.Now(); i < times; i++ {
		time.Sleep(time.Until(start.Add(time.Duration(i) * time.Second / time.Duration(perSecond))))
		do(i)
	}
}

func (c *loadedSite) dial(terminals []*load.Terminal, perSecond int) {
	paced(len(terminals), perSecond, func(i int) { c.Swarm.Dial(terminals[i]) })
}

func (c *loadedSite) awaitAnswers(terminals []*load.Terminal) {
	for _, t := range terminals {
		c.Await("every call is answered", func() bool { return !t.Progress().Answered.IsZero() })
	}
}

func (c *loadedSite) hangUp(terminals []*load.Terminal) {
	const rate = 5000
	paced(len(terminals), rate, func(i int) { c.Swarm.HangUp(terminals[i]) })
	c.Await("every call has ended", func() bool { return c.PSAP.Calls() == 0 && c.Swarm.Unacknowledged() == 0 })
}

func (c *loadedSite) memory() int { return load.Memory(c.PONA.PID(), "RssAnon") }

func (c *loadedSite) fileSize(name string) int64 {
	info, err := os.Stat(filepath.Join(c.state, name))
	lab.Must(err)
	return info.Size()
}

func timed(f func()) time.Duration {
	began := time.Now()
	f()
	return time.Since(began)
}

func micros(d time.Duration) float64 { return float64(d) / float64(time.Microsecond) }
func millis(d time.Duration) float64 { return float64(d) / float64(time.Millisecond) }
