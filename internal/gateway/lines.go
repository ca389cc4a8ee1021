package gateway

import (
	"context"
	"crypto/rand"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"time"

	"github.com/emsvc/emsvc/internal/util/statefile"
)

// callerFile holds the [Caller], in the line's directory.
const callerFile = "caller"

var callerFormat = statefile.Format[Caller]{Name: "gateway caller", Version: 1}

func (g *Gateway) linesDir() string { return filepath.Join(g.config.StateDir, "lines") }

// openLine gives a caller a new line, in its first state. It returns nil if the phone must try elsewhere.
func (g *Gateway) openLine(c Caller, first lineState) *line {
	l := g.admitLine(c)
	if l == nil {
		g.health.raise(tooManyCalls, "a call was refused because its phone makes too many, or the gateway is full: "+c.Peer.Addr().String()+"; check that device, or add it to --pbx if it is your PBX")
		return nil
	}
	if !l.open(g.network.ReadTables(), first) {
		return nil
	}
	return l
}

// admitLine applies the limits, and adds a line if they allow one.
func (g *Gateway) admitLine(c Caller) *line {
	g.mu.Lock()
	defer g.mu.Unlock()
	if c.TextOnly {
		c.inheritFromLastCall(g.lines)
	}
	old, ok := findRoom(g.lines, c)
	if !ok || g.ctx.Err() != nil || !g.callLimit.allow(time.Now(), c) {
		return nil
	}
	if old != nil {
		old.cancel()
		g.lines = slices.DeleteFunc(g.lines, func(l *line) bool { return l == old })
	}
	name := strconv.FormatInt(time.Now().UnixMilli(), 10) + "-" + rand.Text()[:8] // so that the directories sort by age
	return g.addLine(c, name)
}

// addLine needs the gateway's lock.
func (g *Gateway) addLine(c Caller, name string) *line {
	l := g.newLine(c, filepath.Join(g.linesDir(), name))
	g.lines = append(g.lines, l)
	return l
}

// replaceLine puts a new line for the same caller and directory in a line's position.
// It returns nil if the old line has been evicted, or the gateway is stopping.
func (g *Gateway) replaceLine(old *line) *line {
	g.mu.Lock()
	defer g.mu.Unlock()
	if old.ctx.Err() != nil {
		return nil
	}
	l := g.newLine(old.caller, old.dir)
	l.reopenPause = min(2*old.reopenPause, longestReopenPause)
	l.wasAnswered.Store(old.wasAnswered.Load())
	l.port.Store(old.port.Load())
	g.lines[slices.Index(g.lines, old)] = l
	return l
}

// newLine needs the gateway's lock.
func (g *Gateway) newLine(c Caller, dir string) *line {
	l := &line{gateway: g, front: g.fronts[c.Front], caller: c, dir: dir, texts: make(chan string, maxQueuedTexts), reopenPause: firstReopenPause}
	l.ctx, l.cancel = context.WithCancel(g.ctx)
	g.running.Add(1)
	return l
}

// removeLine must be called once for each line that newLine has made.
func (g *Gateway) removeLine(l *line) {
	l.cancel()
	g.mu.Lock()
	defer g.mu.Unlock()
	g.lines = slices.DeleteFunc(g.lines, func(other *line) bool { return other == l })
	g.running.Done()
}

// restoreLines opens the saved lines of one front, to wait for their callbacks.
func (g *Gateway) restoreLines(front string) {
	entries, _ := os.ReadDir(g.linesDir()) // There is no directory before the first call.
	tables := g.network.ReadTables()
	for _, entry := range entries[max(0, len(entries)-maxLines):] {
		dir := filepath.Join(g.linesDir(), entry.Name())
		c, err := callerFormat.Read(filepath.Join(dir, callerFile))
		if errors.Is(err, os.ErrNotExist) && os.RemoveAll(dir) == nil {
			continue // The last gateway process died as this call began.
		}
		if err != nil {
			g.health.raise(diskFailed, "an earlier caller cannot be called back: "+err.Error()+"; check the disk that holds --state-dir")
			continue
		}
		if c.Front != front {
			continue
		}
		var l *line
		g.locked(func() { l = g.addLine(c, entry.Name()) })
		l.wasAnswered.Store(true)
		l.awaitSavedCallbacks(tables)
	}
}
