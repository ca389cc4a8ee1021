package node

import (
	"errors"
	"log/slog"
	"slices"

	"github.com/emsvc/emsvc/bpf"
	"github.com/emsvc/emsvc/internal/node/ports"
	"github.com/emsvc/emsvc/internal/plane/connection"
)

// port is what the event loop knows of an interface that the datapath is, or is to be, attached to.
type port struct {
	ports.Port                 // as the last scan found it
	report     connection.Port // what the PONA is to know of it
	settings   bpf.Port        // what the datapath should have

	installed    bpf.Port // what the datapath has, or zero
	installedKey hopKey   // the key that the installed port tags its hops with
	filtered     bpf.Port // the port as it was when the NIC's address filter was last set, or zero
	settingsErr  error    // of the last change to the installed port or the address filter

	hook    Hook // the one that was last requested from the kernel; empty while nothing is attached
	runsXDP bool
	hookErr error // why the port is not attached as was requested
}

// failure returns why the port takes no calls, or nil. Falling back from XDP to tc is no failure.
func (p *port) failure() error {
	if errors.Is(p.hookErr, bpf.ErrNoXDP) {
		return p.settingsErr
	}
	return errors.Join(p.settingsErr, p.hookErr)
}

// usable reports whether the datapath takes the calls that arrive on the port.
func (p *port) usable() bool { return !p.awaitsHook() && p.failure() == nil }

// isBeingAdded reports whether the first attempt to attach to the port has yet to succeed or fail.
func (p *port) isBeingAdded() bool { return p.filtered == (bpf.Port{}) && p.settingsErr == nil }

func (p *port) awaitsHook() bool { return p.hook == "" }

func (p *port) isInstalled(key hopKey) bool {
	return p.installed == p.settings && p.installedKey == key
}

// takeAttached records the outcome of an attachment.
func (p *port) takeAttached(done ports.Attached, log *slog.Logger) {
	if done.ChangesFilter() {
		p.filtered = done.Port
		p.settingsErr = done.FilterErr
	}
	if !done.Hook {
		return
	}
	p.hook = hookFor(done.XDP)
	p.runsXDP = done.XDP && done.HookErr == nil
	p.hookErr = done.HookErr
	if p.failure() == nil {
		log.Info("port added", "port", p.Name, "address", p.settings.Address, "medium", p.Medium, "xdp", p.runsXDP)
	}
}

func hookFor(xdp bool) Hook {
	if xdp {
		return HookXDP
	}
	return HookTC
}

// portList is a node's ports, sorted by name. Its lookups return nil if there is no such port.
type portList []*port

func (list portList) find(is func(*port) bool) *port {
	if at := slices.IndexFunc(list, is); at >= 0 {
		return list[at]
	}
	return nil
}

func (list portList) byName(name string) *port {
	return list.find(func(p *port) bool { return p.Name == name })
}

func (list portList) byNumber(number uint16) *port {
	return list.find(func(p *port) bool { return p.report.Number == number })
}

func (list portList) byIfindex(ifindex int) *port {
	return list.find(func(p *port) bool { return p.Index == ifindex })
}

func (list portList) wantXDP() bool {
	return slices.ContainsFunc(list, func(p *port) bool { return p.WantsXDP })
}

// attachments returns the kernel work that the installed ports still need.
func (list portList) attachments() (needed []ports.Attachment) {
	for _, p := range list {
		if p.installed != p.settings {
			continue
		}
		a := ports.Attachment{Port: p.installed, Filtered: p.filtered, Hook: p.hook != hookFor(p.WantsXDP), XDP: p.WantsXDP}
		if a.Hook || a.ChangesFilter() {
			needed = append(needed, a)
		}
	}
	return needed
}
