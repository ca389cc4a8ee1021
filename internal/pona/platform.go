package pona

import (
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"net"
	"net/netip"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/alerting/bulletin"
	"github.com/emsvc/emsvc/internal/daemon/config"
	"github.com/emsvc/emsvc/internal/daemon/httpserver"
	"github.com/emsvc/emsvc/internal/daemon/sdnotify"
	"github.com/emsvc/emsvc/internal/daemon/task"
	"github.com/emsvc/emsvc/internal/node"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
	"github.com/emsvc/emsvc/internal/pona/call"
	"github.com/emsvc/emsvc/internal/pona/cluster"
	"github.com/emsvc/emsvc/internal/pona/ha"
	"github.com/emsvc/emsvc/sip"
)

// Platform is how a PONA reaches the kernel and the network. Only its files, LoST and e-mail do not go through it.
// The daemon uses [Linux]. The scenario tests use a simulated site, and so need neither root nor real time.
type Platform struct {
	// OpenNode calls report with the PONA's own ports, at once and whenever they change.
	OpenNode func(c node.Config, keys node.Keyring, report func(chain.MAC, []connection.Port), log *slog.Logger) (Node, DataPlane, error)
	// ListenSIP starts a SIP user agent. It takes the handler of callbacks apart from the settings.
	ListenSIP   func(c sip.Config, callback func(call.Incoming)) (Agent, error)
	JoinCluster ha.JoinFunc
	Listen      httpserver.ListenFunc
	Dial        func(ctx context.Context, network, address string) (net.Conn, error)
}

// Node is what a PONA uses of [node.Node], which runs the Layer 2 protocol on its ports.
type Node interface {
	Address() chain.MAC
	Status() node.Status
	Loops() []sdnotify.Watch
	Run(ctx context.Context, further ...task.Task) error
	Close() error

	Page(connection.Keys)
	Drain(on bool)

	SetKeyring(node.Keyring)
	Revoke(sitekey.Revocation)
	Revoked() sitekey.Revoked

	Publish([]bulletin.Bulletin)
	ServeAlertsUnder(uri string)
	Locate([]connection.PortPosition)

	CheckReload(node.Config, config.File) error
	ReloadPONA(node.Config)
	Reloaded(error)
}

// DataPlane carries the calls' packets: frames through the TAP device, and RTP through UDP sockets.
type DataPlane interface {
	// Tasks returns the critical tasks that read packets. They give each up frame to receive.
	Tasks(receive func(f chain.Frame, behind bool)) []task.Task
	Loops() []sdnotify.Watch
	Send(chain.Frame) error
	call.Media
}

// Agent is what a PONA uses of [sip.Agent].
type Agent interface {
	call.PSAP
	Address() netip.AddrPort
	Provider() sip.Provider
	CallbackURI(token string) string
	Inform(ctx context.Context, to sip.Route, text string) error
	Moved(locationToken string)
	Watch(routes []sip.Route, interval time.Duration)
	Routes() []sip.RouteStatus
	SetTLS(*tls.Config)
	Shutdown(context.Context) error
}

// Linux returns the real platform.
func Linux() Platform {
	return Platform{
		OpenNode:    openNode,
		ListenSIP:   listenSIP,
		JoinCluster: func(c cluster.Config, o cluster.Options) (ha.Link, error) { return cluster.Join(c, o) },
		Listen:      net.Listen,
		Dial:        new(net.Dialer).DialContext,
	}
}

func openNode(c node.Config, keys node.Keyring, report func(chain.MAC, []connection.Port), log *slog.Logger) (Node, DataPlane, error) {
	n, err := node.OpenPONA(c, keys, report, log)
	if err != nil {
		return nil, nil, err
	}
	plane, err := openDataPlane(n.TAP())
	if err != nil {
		return nil, nil, errors.Join(err, n.Close())
	}
	return n, plane, nil
}

func listenSIP(c sip.Config, callback func(call.Incoming)) (Agent, error) {
	c.Callback = func(in *sip.Incoming) { callback(call.SIPIncoming{Incoming: in}) }
	agent, err := sip.Listen(c)
	if err != nil {
		return nil, err
	}
	return call.SIPAgent{Agent: agent}, nil
}
