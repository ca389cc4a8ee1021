// Package ponacmd is the pona command, with a type for each subcommand. It holds flags, output and wiring. It is a
// package of its own so that emsvc-lab can run the command too.
package ponacmd

import (
	"errors"
	"fmt"
	"time"

	"github.com/emsvc/emsvc/bpf"
	"github.com/emsvc/emsvc/internal/cli"
	"github.com/emsvc/emsvc/internal/daemon/control"
	"github.com/emsvc/emsvc/internal/daemon/sdnotify"
	"github.com/emsvc/emsvc/internal/node"
	"github.com/emsvc/emsvc/internal/pona"
	"github.com/emsvc/emsvc/internal/pona/conf"
)

const description = `Turn the site's emergency calls into SIP calls to a public safety answering point (PSAP), and route its callbacks.

Examples:

	pona run --config pona.toml
	pona status --config pona.toml --wait 10s
	(umask 077; pona enroll --config pona.toml 02:00:00:00:00:01 > relay.key)`

type grammar struct {
	cli.Flags
	Init   initialise    `cmd:"" help:"Write a first configuration."`
	Doctor doctorCommand `cmd:"" help:"Check the machine, keys, location and routes, and say how to fix each finding. Exit 1 on faults."`
	Run    run           `cmd:"" help:"Run in the foreground. SIGHUP reloads. SIGTERM leaves calls to the next run, and Ctrl-C hangs up."`
	Drain  drain         `cmd:"" help:"Send new calls to other PONAs."`
	Status status        `cmd:"" help:"Show ports, neighbours, alarms and counters. Exit 0 if it takes calls."`
	Enroll enroll        `cmd:"" help:"Print a relay's key file."`
	Rotate rotate        `cmd:"" help:"Change to new keys. No call or callback is lost."`
	Revoke revoke        `cmd:"" help:"Revoke a relay's keys, at the PONA and at its neighbours."`
	Trace  traceFrames   `cmd:"" help:"Show each frame that the datapath sees, and its verdict."`
	Detach detach        `cmd:"" help:"Remove the PONA's eBPF programs and maps from the kernel."`
	Decode decode        `cmd:"" help:"Explain the EmSvc frames of a capture file."`
	Calls  calls         `cmd:"" help:"List, show and export the records of calls."`
	Notify notifications `cmd:"" help:"Test the notifications of calls and alarms."`

	Locations locations `cmd:"" help:"Manage the locations of ports, radios, subnets and terminals."`
	Alerts    alerts    `cmd:"" help:"Send public warnings to the site's devices."`
	Locate    locate    `cmd:"" help:"Show which location a caller would get, and why."`
	Route     route     `cmd:"" help:"Show which PSAP a call would go to, and why."`
	Audit     audit     `cmd:"" help:"Find missing, conflicting and invalid locations. Exit 1 if there are any."`

	Console    consoleKeys `cmd:"" help:"Make, list and revoke the keys of the web console and its API."`
	FreeRADIUS setUpRADIUS `cmd:"" name:"freeradius" help:"Set FreeRADIUS up to let emergency callers onto the network."`
}

// Main runs the command and returns its exit status.
func Main(args []string) int { return cli.Main("pona", description, new(grammar), args) }

// configFlag is the --config flag, which every subcommand that reads the configuration embeds.
type configFlag struct {
	Config string `default:"/etc/emsvc/pona.toml" placeholder:"FILE" help:"The configuration, if it is not ${default}."`
}

type run struct {
	configFlag
	Check bool `help:"Only read the configuration and the files that it names. Exit 0 if they have no error."`
}

func (run) Help() string { return "Example:\n\n\tpona run --config pona.toml" }

func (r run) Run(env *cli.Env) (err error) {
	onHangup := env.Hangups()
	c, err := conf.Load(r.Config)
	if err != nil {
		return err
	} else if r.Check {
		_, err = c.CheckFiles(env.Log)
		return err
	}
	server, err := control.Lock(c.StateDir)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, server.Close()) }()
	p, err := pona.Open(c, pona.Linux(), env.Log)
	if err != nil {
		return err
	}
	reload := onHangup(func() { p.Reload(r.Config) })
	tasks := append(p.ControlTasks(server), reload, sdnotify.Task(env.Log, p.Loops()))
	return p.Run(env.Context, env.Interrupted, tasks...)
}

type status struct {
	configFlag
	Wait time.Duration `placeholder:"10s" help:"Wait this long for the PONA to take calls."`
}

func (status) Help() string { return "Example:\n\n\tpona status --config pona.toml --wait 10s --json" }

func (s status) Run(env *cli.Env) error {
	c, err := conf.Load(s.Config)
	err = env.TolerateIfRunning(err, c.StateDir, c.Parsed)
	if err != nil {
		return err
	}
	return cli.ShowStatus(env, c.StateDir, s.Wait, func(s pona.Status) bool { return s.Ready }, "not taking calls")
}

type detach struct{ configFlag }

func (detach) Help() string { return "Example:\n\n\tpona detach --config pona.toml" }

func (d detach) Run(env *cli.Env) error {
	c, err := conf.Load(d.Config)
	if err != nil {
		return err
	}
	done, err := node.Detach(c.Config)
	if err == nil {
		return env.Print(done)
	}
	if errors.Is(err, bpf.ErrBusy) {
		return fmt.Errorf("%w: stop `pona run` first", err)
	}
	return err
}
