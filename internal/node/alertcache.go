package node

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/emsvc/emsvc/internal/alerting/flood"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/plane/link"
	"github.com/emsvc/emsvc/internal/util/statefile"
)

const alertIndexName, alertSuffix = "index.json", ".alert"

var (
	alertIndexFormat = statefile.Format[alertIndex]{Name: "alert index", Version: 1}
	alertFormat      = statefile.Format[[]byte]{Name: "cached alert", Version: 1}
)

type alertIndex struct {
	flood.Memory
	Located []connection.PortPosition `json:"located,omitempty"`
	Saved   moment                    `json:"saved"`
}

// moment is a time by each of the machine's clocks.
type moment struct {
	Boot   string        `json:"boot"`
	Uptime time.Duration `json:"uptime"`
	Wall   time.Time     `json:"wall"`
}

func thisMoment() moment {
	var uptime unix.Timespec
	boot, _ := os.ReadFile("/proc/sys/kernel/random/boot_id") // without it, every start counts as a reboot
	_ = unix.ClockGettime(unix.CLOCK_BOOTTIME, &uptime)
	return moment{strings.TrimSpace(string(boot)), time.Duration(uptime.Nano()), time.Now().Round(0)}
}

// age is how long ago the index was saved. After a reboot only a clock that was right is believed.
// Otherwise no time has passed, and alerts last too long until a neighbour knows better.
func (i alertIndex) age(now moment) time.Duration {
	if now.Boot != "" && now.Boot == i.Saved.Boot {
		return max(now.Uptime-i.Saved.Uptime, 0)
	}
	if slices.ContainsFunc(i.Manifests, func(m flood.SavedManifest) bool { return time.UnixMilli(m.Clock).Sub(i.Saved.Wall).Abs() < time.Minute }) {
		return max(now.Wall.Sub(i.Saved.Wall), 0)
	}
	return 0
}

// alertCache is a directory with an index, and a file for each alert.
type alertCache struct {
	dir     string
	pending atomic.Pointer[alertIndex]
	queued  signal
	failing atomic.Bool
}

func (c *alertCache) open(stateDir string) {
	c.dir, c.queued = filepath.Join(stateDir, "bulletins"), newSignal()
}

func alertName(file link.File) string { return fmt.Sprintf("%x%s", file.Digest, alertSuffix) }

// restore removes what is damaged, which is then fetched again.
func (c *alertCache) restore(f *flood.Node, log *slog.Logger) []connection.PortPosition {
	index, err := alertIndexFormat.Read(filepath.Join(c.dir, alertIndexName))
	if err != nil && !errors.Is(err, os.ErrNotExist) {
		log.Warn("fetching the alerts afresh", "error", err)
	}
	index.Alerts = map[link.File][]byte{}
	for _, name := range c.names() {
		encoded, err := alertFormat.Read(filepath.Join(c.dir, name))
		if file := link.FileOf(encoded); err == nil && alertName(file) == name {
			index.Alerts[file] = encoded
		} else {
			log.Warn("dropping a damaged alert", "file", name, "error", errors.Join(err, os.Remove(filepath.Join(c.dir, name))))
		}
	}
	f.Restore(time.Now().Add(-index.age(thisMoment())), index.Memory)
	return index.Located
}

func (c *alertCache) names() (names []string) {
	entries, _ := os.ReadDir(c.dir) // writing tells of any trouble
	for _, entry := range entries {
		if strings.HasSuffix(entry.Name(), alertSuffix) {
			names = append(names, entry.Name())
		}
	}
	return names
}

func (c *alertCache) queue(f *flood.Node, located []connection.PortPosition) {
	if memory := f.Memory(time.Now()); len(memory.Manifests)+len(memory.Ports) > 0 {
		c.pending.Store(&alertIndex{memory, located, thisMoment()})
		c.queued.raise()
	}
}

// keepSaved writes what is queued, for the last time when ctx has ended.
func (c *alertCache) keepSaved(ctx context.Context) {
	const retryInterval = 10 * time.Second
	var retry <-chan time.Time
	for ctx.Err() == nil || len(c.queued) > 0 {
		select {
		case <-c.queued:
		case <-retry:
		case <-ctx.Done():
		}
		if index := c.pending.Swap(nil); index != nil {
			err := c.write(*index)
			if c.failing.Store(err != nil); err != nil {
				c.pending.CompareAndSwap(nil, index)
				retry = time.After(retryInterval)
			}
		}
	}
}

// write stores the index even if there is no room for an alert, since that is what keeps cancellations.
func (c *alertCache) write(index alertIndex) (err error) {
	unwanted := c.names()
	for file, encoded := range index.Alerts {
		if at := slices.Index(unwanted, alertName(file)); at >= 0 {
			unwanted = slices.Delete(unwanted, at, at+1)
		} else {
			err = errors.Join(err, alertFormat.Write(filepath.Join(c.dir, alertName(file)), encoded))
		}
	}
	err = errors.Join(err, alertIndexFormat.Write(filepath.Join(c.dir, alertIndexName), index))
	for _, name := range unwanted {
		err = errors.Join(err, os.Remove(filepath.Join(c.dir, name)))
	}
	return err
}
