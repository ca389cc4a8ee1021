package gateway

import (
	"context"
	"crypto/rand"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/sys/ether"
	"github.com/emsvc/emsvc/internal/util/statefile"
	"github.com/emsvc/emsvc/sip"
	"github.com/emsvc/emsvc/terminal"
)

const (
	callerFile = "caller"
	// linger lets the terminal of a test, which no callback follows, finish its hang-up.
	linger = 2 * time.Second
	// maxUnsent texts may wait for a phone.
	maxUnsent = 64
)

var callerFormat = statefile.Format[caller]{Name: "gateway caller", Version: 1}

// line is one call of a phone's, and then the wait for its callbacks. It has a directory, where its terminal keeps the connection.
type line struct {
	gateway *Gateway
	caller  caller
	dir     string
	proxy   terminal.Proxy // once opened
	// ctx ends when the gateway stops, or the line must make room.
	ctx                    context.Context
	evict                  context.CancelFunc
	opened, busy, answered atomic.Bool
	saving                 sync.WaitGroup

	port   atomic.Int64 // the ifindex by which the phone was last seen to come in, or 0
	dialog atomic.Pointer[sip.Call]
	texts  chan string
}

func (g *Gateway) linesDir() string { return filepath.Join(g.config.StateDir, "lines") }

// newLine needs the lock.
func (g *Gateway) newLine(c caller, name string) *line {
	l := &line{gateway: g, caller: c, dir: filepath.Join(g.linesDir(), name), texts: make(chan string, maxUnsent)}
	l.ctx, l.evict = context.WithCancel(g.ctx)
	g.lines = append(g.lines, l)
	g.running.Add(1)
	return l
}

// addLine returns nil if the phone may not call now.
func (g *Gateway) addLine(c caller) *line {
	g.mu.Lock()
	defer g.mu.Unlock()
	if c.Posted {
		c.recall(g.lines)
	}
	old, ok := room(g.lines, c)
	if !ok || g.ctx.Err() != nil || !g.dialling.spend(time.Now(), c) {
		return nil
	}
	if old != nil {
		old.evict()
		g.lines = slices.DeleteFunc(g.lines, func(l *line) bool { return l == old })
	}
	l := g.newLine(c, strconv.FormatInt(time.Now().UnixMilli(), 10)+"-"+rand.Text()[:8]) // which sorts by age
	l.busy.Store(true)
	return l
}

func (g *Gateway) restoreLines() {
	entries, _ := os.ReadDir(g.linesDir()) // there is none before the first call
	t := readTables()
	for _, entry := range entries[max(0, len(entries)-maxLines):] {
		dir := filepath.Join(g.linesDir(), entry.Name())
		c, err := callerFormat.Read(filepath.Join(dir, callerFile))
		if errors.Is(err, os.ErrNotExist) && os.RemoveAll(dir) == nil {
			continue // the last gateway died as the call began
		} else if err != nil {
			g.health.raise(diskFailed, "an earlier caller cannot be called back: "+err.Error())
			continue
		}
		g.mu.Lock()
		l := g.newLine(c, entry.Name())
		g.mu.Unlock()
		l.answered.Store(true)
		if l.open(t) {
			go l.wait()
		}
	}
}

// open starts the terminal. If it cannot, the line is gone.
func (l *line) open(t tables) bool {
	g, config := l.gateway, l.gateway.config
	send := func(ifindex int, f ether.Frame) error { return g.wire.send(ifindex, int(l.port.Load()), f, l.receive) }
	if l.caller.Own {
		send = nil
	}
	var err error
	l.proxy, err = terminal.OpenProxy(terminal.Config{
		Interfaces: config.Interfaces, StateDir: l.dir, SiteKey: config.SiteKey, Ethertype: config.Ethertype, Log: config.Log,
	}, l.proxied(t), send)
	if err != nil {
		g.health.raise(noPONA, "a phone got no terminal: "+err.Error())
		l.remove()
		return false
	}
	l.opened.Store(true)
	go l.sendTexts()
	return true
}

// proxied keeps the last port of a phone that has been silent for longer than the bridge remembers.
func (l *line) proxied(t tables) terminal.Proxied {
	c, w := l.caller, l.gateway.wire
	if in := t.portOf(c.Source, c.Interface); in != nil && c.Source == c.MAC {
		l.port.Store(int64(w.nodePort(t, in).Attrs().Index))
	}
	p := terminal.Proxied{Phone: connection.Phone{Name: c.Name, Place: c.Claim.Civic}, Text: c.Text}
	if !c.Own {
		p.Phone.Source, p.Phone.MAC, p.Links = c.Source, c.MAC, w.linksFor(c.Source, int(l.port.Load()))
	}
	if c.Address.IsGlobalUnicast() {
		p.Address = c.Address.String()
	}
	return p
}

func (l *line) follow(t tables) { l.proxy.SpeakFor(l.proxied(t)) }

func (l *line) receive(ifindex int, f ether.Frame) {
	if l.opened.Load() && !l.caller.Own {
		l.proxy.Receive(ifindex, f)
	}
}

func (l *line) save() {
	if err := callerFormat.Write(filepath.Join(l.dir, callerFile), l.caller); err != nil {
		l.gateway.health.raise(diskFailed, "a callback will arrive only while this gateway runs: "+err.Error())
	}
}

// wait takes callbacks and texts for as long as they can come.
func (l *line) wait() {
	defer l.close()
	for {
		l.busy.Store(false)
		select {
		case <-l.ctx.Done():
			return
		case <-time.After(max(time.Until(l.proxy.CallbackUntil()), linger)):
			if l.proxy.CallbackUntil().Before(time.Now()) {
				return
			}
		case <-l.proxy.Packets(): // the last of a call
		case e := <-l.proxy.Events():
			switch e.Kind {
			case terminal.Callback:
				l.busy.Store(true)
				l.callBack()
			case terminal.Text:
				l.tell(e.Text)
			}
		}
	}
}

func (l *line) close() {
	kept := l.gateway.ctx.Err() != nil && l.proxy.CallbackUntil().After(time.Now())
	err := l.proxy.Close()
	if l.saving.Wait(); !kept {
		err = os.RemoveAll(l.dir)
	}
	if err != nil {
		l.gateway.health.raise(diskFailed, "closing a line: "+err.Error())
	}
	l.remove()
}

func (l *line) remove() {
	g := l.gateway
	l.evict()
	g.mu.Lock()
	defer g.mu.Unlock()
	g.lines = slices.DeleteFunc(g.lines, func(other *line) bool { return other == l })
	g.running.Done()
}
