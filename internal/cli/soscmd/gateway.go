package soscmd

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"path/filepath"
	"time"

	"github.com/emsvc/emsvc/internal/cli"
	"github.com/emsvc/emsvc/internal/daemon/config"
	"github.com/emsvc/emsvc/internal/daemon/control"
	"github.com/emsvc/emsvc/internal/daemon/sdnotify"
	"github.com/emsvc/emsvc/internal/gateway"
	"github.com/emsvc/emsvc/internal/gateway/lan"
	"github.com/emsvc/emsvc/internal/gateway/sipphone"
)

type gatewayCommands struct {
	Run    runGateway    `cmd:"" default:"withargs" help:"Take emergency calls from ordinary SIP phones, in the foreground."`
	Status gatewayStatus `cmd:"" help:"Show the gateway's calls, alarms and counters. Exit 0 if it has an uplink."`
}

type gatewayState struct {
	StateDir string `placeholder:"DIR" env:"SOS_STATE_DIR" help:"Save callers, for callbacks, in gateway/ under this directory. By default /var/lib/sos, or ~/.local/state/sos unless root."`
}

func (s gatewayState) dir() string {
	return filepath.Join(cmp.Or(s.StateDir, defaultStateDir()), "gateway")
}

// subnet is a flag's IP prefix, which may be given as a single address.
type subnet netip.Prefix

func (n *subnet) UnmarshalText(text []byte) error {
	prefix, err := netip.ParsePrefix(string(text))
	if address, notAddress := netip.ParseAddr(string(text)); notAddress == nil {
		prefix, err = address.Unmap().Prefix(address.Unmap().BitLen())
	}
	if err != nil {
		return fmt.Errorf("%.64q is neither an IP address nor a subnet such as 10.0.0.0/24", text)
	}
	*n = subnet(prefix)
	return nil
}

func prefixes(subnets []subnet) (all []netip.Prefix) {
	for _, n := range subnets {
		all = append(all, netip.Prefix(n))
	}
	return all
}

type runGateway struct {
	gatewayState
	networkFlags
	Listen  netip.AddrPort `default:"0.0.0.0:5060" help:"Listen for SIP on this address, over UDP and TCP."`
	PBX     []subnet       `name:"pbx" placeholder:"ADDRESS" help:"Trust the PBXs at these addresses to say which phone is calling."`
	Phones  []subnet       `placeholder:"SUBNET" help:"Accept calls only from these subnets. By default, from this machine's links and from private addresses."`
	Prefix  []string       `default:"9,0,8" help:"Outside-line prefixes that may be dialled before an emergency number."`
	Number  []string       `placeholder:"DIGITS" help:"The site's own emergency numbers."`
	Timeout time.Duration  `default:"10s" help:"Answer 503 if no PONA has accepted a call within this time; 0s for never."`
}

func (runGateway) Help() string {
	return "On the same machine as a relay or a PONA, each call has the MAC of its phone and the location of the phone's port.\n\nExamples:\n\n" +
		"\tsos gateway\n\tsos gateway --listen 10.0.0.1:5060 --pbx 10.0.0.5\n\tsos gateway --listen 127.0.0.1:5911"
}

func (r runGateway) Run(env *cli.Env) (err error) {
	plan := gateway.DialPlan{Prefixes: r.Prefix, Numbers: r.Number}
	if err := plan.Check(); err != nil {
		return config.Mistake(fmt.Errorf("--prefix or --number: %w", err))
	} else if !r.Listen.IsValid() || r.Timeout < 0 {
		return config.Mistake(errors.New("--listen needs an address and a port, and --timeout cannot be negative"))
	} else if err := r.check(env); err != nil {
		return err
	}
	server, err := control.Lock(r.dir())
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, server.Close()) }()
	return r.serve(env, plan, server)
}

// serve builds the gateway and its SIP front, and runs them until the command is interrupted.
func (r runGateway) serve(env *cli.Env, plan gateway.DialPlan, server *control.Server) error {
	links, err := lan.Open(lan.Config{Interfaces: r.Interface, Ethertype: r.Ethertype, Log: env.Log})
	if err != nil {
		return err
	}
	g := gateway.Start(
		gateway.Config{StateDir: r.dir(), Phones: prefixes(r.Phones), PBXs: prefixes(r.PBX), Plan: plan, Timeout: r.Timeout, Log: env.Log},
		gateway.Deps{Network: links, OpenTerminal: gateway.Proxies(r.config(env))},
	)
	phones, err := sipphone.Listen(g, r.Listen, env.Log)
	if err != nil {
		return errors.Join(err, g.Close(), links.Close())
	}
	g.StartTasks(control.Task(server, func() gateway.Status {
		status := g.Status()
		status.Listen = phones.Address()
		return status
	}))
	env.Log.Info("taking emergency calls", "listen", phones.Address())
	g.StartTasks(sdnotify.Task(env.Log, g.Loops()))
	g.Run(env.Context)
	return errors.Join(phones.Close(), g.Close(), links.Close())
}

type gatewayStatus struct {
	gatewayState
	Wait time.Duration `placeholder:"10s" help:"Wait this long for an uplink."`
}

func (gatewayStatus) Help() string { return "Example:\n\n\tsos gateway status --wait 10s --json" }

func (s gatewayStatus) Run(env *cli.Env) error {
	return cli.ShowStatus(env, s.dir(), s.Wait, func(s gateway.Status) bool { return s.Ready }, "no uplink: check that a relay or a PONA is running on this machine or on one of its links")
}
