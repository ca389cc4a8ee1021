package alertrelay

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
	"github.com/emsvc/emsvc/internal/util/nowait"
	"github.com/emsvc/emsvc/internal/util/statefile"
)

const (
	indexName   = "index.json"
	alertSuffix = ".alert"
	// retryInterval is the pause after a failed write.
	retryInterval = 10 * time.Second
)

var (
	indexFormat = statefile.Format[cacheIndex]{Name: "alert index", Version: 1}
	alertFormat = statefile.Format[[]byte]{Name: "cached alert", Version: 1}
)

// cacheIndex is the flood state without the alerts' documents, which have a file each.
type cacheIndex struct {
	flood.Memory
	Located []connection.PortPosition `json:"located,omitempty"`
	Saved   timestamp                 `json:"saved"`
}

// timestamp is a time by both of the machine's clocks. Uptimes can be compared only if Boot is the same.
type timestamp struct {
	Boot   string        `json:"boot"`
	Uptime time.Duration `json:"uptime"`
	Wall   time.Time     `json:"wall"`
}

func currentTimestamp() timestamp {
	var uptime unix.Timespec
	boot, _ := os.ReadFile("/proc/sys/kernel/random/boot_id") // Without it, every start counts as a reboot.
	_ = unix.ClockGettime(unix.CLOCK_BOOTTIME, &uptime)
	return timestamp{strings.TrimSpace(string(boot)), time.Duration(uptime.Nano()), time.Now().Round(0)}
}

// age returns how long ago the index was saved. After a reboot it uses the wall clock, but only if that clock agreed
// with a PONA's when the index was saved. Otherwise it returns zero, so alerts last too long until a neighbour corrects them.
func (i cacheIndex) age(now timestamp) time.Duration {
	if now.Boot != "" && now.Boot == i.Saved.Boot {
		return max(now.Uptime-i.Saved.Uptime, 0)
	}
	clockWasRight := slices.ContainsFunc(i.Manifests, func(m flood.SavedManifest) bool {
		return time.UnixMilli(m.Clock).Sub(i.Saved.Wall).Abs() < time.Minute
	})
	if clockWasRight {
		return max(now.Wall.Sub(i.Saved.Wall), 0)
	}
	return 0
}

// cache is a directory with an index, and a file for each alert.
type cache struct {
	dir     string
	pending atomic.Pointer[cacheIndex] // what has yet to be written
	queued  nowait.Signal
	failing atomic.Bool
}

func newCache(stateDir string) *cache {
	return &cache{dir: filepath.Join(stateDir, "bulletins"), queued: nowait.NewSignal()}
}

func fileName(file link.File) string { return fmt.Sprintf("%x%s", file.Digest, alertSuffix) }

// restore gives a flood node the cached state, and returns the cached positions of the ports.
// It deletes damaged alerts, which the node then fetches again.
func (c *cache) restore(node *flood.Node, log *slog.Logger) []connection.PortPosition {
	index, err := indexFormat.Read(filepath.Join(c.dir, indexName))
	if err != nil && !errors.Is(err, os.ErrNotExist) {
		log.Warn("the saved alerts cannot be read; fetching them again", "error", err)
	}
	index.Alerts = map[link.File][]byte{}
	for _, name := range c.fileNames() {
		path := filepath.Join(c.dir, name)
		encoded, err := alertFormat.Read(path)
		file := link.FileOf(encoded)
		if err != nil || fileName(file) != name {
			err = errors.Join(err, os.Remove(path))
			log.Warn("dropping a damaged alert", "file", name, "error", err)
			continue
		}
		index.Alerts[file] = encoded
	}
	node.Restore(time.Now().Add(-index.age(currentTimestamp())), index.Memory)
	return index.Located
}

// fileNames returns those of the cached alerts.
func (c *cache) fileNames() (names []string) {
	entries, _ := os.ReadDir(c.dir) // The next write reports any trouble with the directory.
	for _, entry := range entries {
		if strings.HasSuffix(entry.Name(), alertSuffix) {
			names = append(names, entry.Name())
		}
	}
	return names
}

// queue has a flood node's state written, unless it is empty. It does not wait for the write.
func (c *cache) queue(node *flood.Node, located []connection.PortPosition) {
	memory := node.Memory(time.Now())
	if len(memory.Manifests) > 0 || len(memory.Ports) > 0 {
		c.pending.Store(&cacheIndex{memory, located, currentTimestamp()})
		c.queued.Raise()
	}
}

// run writes what is queued, until ctx ends.
func (c *cache) run(ctx context.Context) {
	for {
		c.flush()
		var retry <-chan time.Time
		if c.failing.Load() {
			retry = time.After(retryInterval)
		}
		select {
		case <-ctx.Done():
			return
		case <-c.queued:
		case <-retry:
		}
	}
}

// flush writes what is queued. After a failure that stays queued, unless something newer has replaced it.
func (c *cache) flush() {
	index := c.pending.Swap(nil)
	if index == nil {
		return
	}
	err := c.write(*index)
	c.failing.Store(err != nil)
	if err != nil {
		c.pending.CompareAndSwap(nil, index)
	}
}

// write stores the index even if there is no room for an alert, because the index records cancellations.
func (c *cache) write(index cacheIndex) (err error) {
	unwanted := c.fileNames()
	for file, encoded := range index.Alerts {
		if at := slices.Index(unwanted, fileName(file)); at >= 0 {
			unwanted = slices.Delete(unwanted, at, at+1)
		} else {
			err = errors.Join(err, alertFormat.Write(filepath.Join(c.dir, fileName(file)), encoded))
		}
	}
	err = errors.Join(err, indexFormat.Write(filepath.Join(c.dir, indexName), index))
	for _, name := range unwanted {
		err = errors.Join(err, os.Remove(filepath.Join(c.dir, name)))
	}
	return err
}
