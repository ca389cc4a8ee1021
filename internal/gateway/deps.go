package gateway

import (
	"context"
	"net/netip"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/daemon/task"
	"github.com/emsvc/emsvc/internal/gateway/lan"
	"github.com/emsvc/emsvc/terminal"
)

// Deps are what a gateway needs from outside. Tests replace them, and so need no privileges.
type Deps struct {
	Network      Network
	OpenTerminal TerminalOpener
}

// Network is the machine's links. [lan.Network] implements it, and describes each method.
type Network interface {
	// These find a phone.
	IsRouted(netip.Addr) bool
	Locate(address netip.Addr, justSent bool) lan.Host
	FindAddress(ctx context.Context, mac chain.MAC, last netip.Addr) (_ netip.Addr, found bool)
	ReadTables() lan.Tables
	PortOf(t lan.Tables, mac chain.MAC, seenOn string) int

	// These carry the terminals' frames.
	Tasks() []task.Task
	Refresh(lan.Tables)
	Uplink() lan.Uplink
	LinksFor(source chain.MAC, port int) []terminal.ProxyLink
	Send(ifindex, port int, f terminal.Frame, receive func(int, terminal.Frame)) error
	Pages() <-chan lan.Page
}

// Terminal is what a line uses of a [terminal.Proxy]. The channel of Events is closed if the terminal crashes.
type Terminal interface {
	Call(terminal.Request) error
	Answer()
	Hangup()
	Events() <-chan terminal.Event
	CallbackUntil() time.Time
	Close() error

	Packets() <-chan []byte
	SendPacket([]byte)
	Type(text string) error
	Send(message string) error
	Press(keys string) error

	SpeakFor(terminal.Proxied)
	Receive(ifindex int, f terminal.Frame)
}

// TerminalOpener opens a line's terminal, which saves its connection in dir. phone and send are as for [terminal.OpenProxy].
type TerminalOpener func(dir string, phone terminal.Proxied, send func(int, terminal.Frame) error) (Terminal, error)

// Proxies returns an opener of real terminals, which share all of config but StateDir.
func Proxies(config terminal.Config) TerminalOpener {
	return func(dir string, phone terminal.Proxied, send func(int, terminal.Frame) error) (Terminal, error) {
		own := config
		own.StateDir = dir
		return terminal.OpenProxy(own, phone, send)
	}
}
