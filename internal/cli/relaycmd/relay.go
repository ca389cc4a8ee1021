// Package relaycmd is the relay command: it parses the flags, and starts package node.
// It is not package main, so that the lab can run it too.
package relaycmd

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/emsvc/emsvc/bpf"
	"github.com/emsvc/emsvc/internal/cli"
	"github.com/emsvc/emsvc/internal/daemon/config"
	"github.com/emsvc/emsvc/internal/daemon/control"
	"github.com/emsvc/emsvc/internal/daemon/sdnotify"
	"github.com/emsvc/emsvc/internal/node"
)

const description = `Forward emergency calls through this bridge, access point or mesh node.

Examples:

	relay run eth0 eth1
	relay run --config relay.toml
	relay status --config relay.toml --wait 10s
	relay detach --config relay.toml`

type grammar struct {
	cli.Flags
	Init   initCommand   `cmd:"" help:"Write a first configuration."`
	Doctor doctorCommand `cmd:"" help:"Check the machine, ports, keys and location, and say how to fix each finding. Exit 1 on faults."`
	Run    run           `cmd:"" help:"Run in the foreground. SIGHUP reloads the configuration. The datapath keeps forwarding when the daemon stops."`
	Status status        `cmd:"" help:"Show the uplink, ports, neighbours and counters. Exit 0 if there is an uplink."`
	WiFi   wifi          `cmd:"" name:"wifi" help:"Set up an access point."`
	Trace  traceCommand  `cmd:"" help:"Show each frame that the datapath sees, and what the datapath did with it."`
	Detach detach        `cmd:"" help:"Remove the relay's datapath from the kernel, which stops forwarding."`
}

// Main runs the command and returns its exit status.
func Main(args []string) int { return cli.Main("relay", description, new(grammar), args) }

// configFlag is the flag that most commands share.
type configFlag struct {
	Config string `placeholder:"FILE" help:"The configuration file. Without it, every setting has its default."`
}

func (c configFlag) load() (node.RelayConfig, config.File, error) {
	if c.Config == "" {
		return node.RelayConfig{Config: node.Defaults("relay")}, config.File{}, nil
	}
	return node.LoadRelayConfig(c.Config)
}

// checkFileOrPorts checks that a command was given either a configuration file or ports. It refuses a port that is named
// like a file, which would otherwise be taken for an interface that does not exist yet.
func (c configFlag) checkFileOrPorts(command string, ports []string) error {
	if i := slices.IndexFunc(ports, func(port string) bool { return strings.HasSuffix(port, ".toml") }); i >= 0 {
		return config.Mistake(fmt.Errorf("%q is not a port: put --config before it", ports[i]))
	}
	if (c.Config == "") == (len(ports) == 0) {
		return config.Mistake(fmt.Errorf("give either --config FILE or the ports, as in `relay %s eth0 eth1`", command))
	}
	return nil
}

type run struct {
	configFlag
	Check bool     `help:"Only check the configuration. Exit 0 if it has no errors."`
	Ports []string `arg:"" optional:"" help:"Interface names or patterns, instead of a configuration file."`
}

func (run) Help() string {
	return "Examples:\n\n\trelay run eth0 'wlan*'\n\trelay run --config relay.toml"
}

// read returns the checked configuration, with its keys.
func (r run) read() (node.RelayConfig, config.File, error) {
	c, file, err := r.load()
	if r.Config == "" {
		c.Ports = r.Ports
		err = c.Check(file)
	}
	if err == nil {
		err = c.ReadKeys(file)
	}
	return c, file, err
}

func (r run) reload(relay *node.Node) error {
	c, file, err := r.read()
	if err == nil {
		err = relay.CheckReload(c.Config, file)
	}
	if err == nil {
		relay.ReloadRelay(c)
	}
	return err
}

func (r run) Run(env *cli.Env) (err error) {
	if err := r.checkFileOrPorts("run", r.Ports); err != nil {
		return err
	}
	cli.UseOneThread()
	onHangup := env.Hangups()
	c, _, err := r.read()
	if err != nil || r.Check {
		return err
	}
	server, err := control.Lock(c.StateDir)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, server.Close()) }()
	relay, err := node.OpenRelay(c, env.Log)
	if err != nil {
		return err
	}
	control.Answer(server, advertisedQuestion, relay.Advertised)
	err = relay.Run(env.Context,
		control.Task(server, relay.Status),
		onHangup(func() { relay.Reloaded(r.reload(relay)) }),
		sdnotify.Task(env.Log, relay.Loops()),
	)
	env.Log.Info("stopping; the datapath keeps forwarding until `relay detach`")
	return errors.Join(err, relay.Close())
}

type status struct {
	configFlag
	Wait time.Duration `placeholder:"10s" help:"Wait this long for an uplink."`
}

func (status) Help() string {
	return "Example:\n\n\trelay status --config relay.toml --wait 10s --json"
}

func (s status) Run(env *cli.Env) error {
	c, _, err := s.load()
	err = env.TolerateIfRunning(err, c.StateDir, c.Parsed)
	if err != nil {
		return err
	}
	return cli.ShowStatus(env, c.StateDir, s.Wait, func(s node.Status) bool { return s.Ready }, "no uplink: run `relay doctor` to find the cause")
}

type detach struct{ configFlag }

func (detach) Help() string { return "Example:\n\n\trelay detach --config relay.toml" }

func (d detach) Run(env *cli.Env) error {
	c, _, err := d.load()
	if err != nil {
		return err
	}
	done, err := node.Detach(c.Config)
	if err == nil {
		return env.Print(done)
	}
	if errors.Is(err, bpf.ErrBusy) {
		return fmt.Errorf("%w: stop `relay run` first", err)
	}
	return err
}
