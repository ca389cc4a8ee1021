// Package labcmd is the emsvc-lab command. It parses the command line, and runs the scenarios and the playground of package lab.
package labcmd

import (
	"fmt"
	"io"
	"slices"
	"text/tabwriter"

	"github.com/emsvc/emsvc/internal/cli"
	"github.com/emsvc/emsvc/internal/cli/ponacmd"
	"github.com/emsvc/emsvc/internal/cli/relaycmd"
	"github.com/emsvc/emsvc/internal/cli/soscmd"
	"github.com/emsvc/emsvc/internal/daemon/config"
	"github.com/emsvc/emsvc/internal/lab"
)

const description = `Build a whole site in network namespaces, from the real daemons, and try things on it. It needs root, and leaves nothing behind.

Examples:

	emsvc-lab
	emsvc-lab list
	emsvc-lab run call
	emsvc-lab up`

type grammar struct {
	cli.Flags
	Run  run   `cmd:"" default:"withargs" help:"Run a scenario, by default call. Exit 0 if it passed."`
	List list  `cmd:"" help:"List the scenarios."`
	Up   up    `cmd:"" help:"Keep a campus and its web console running to play with, until Ctrl-C."`
	Exec enter `cmd:"" help:"Run a command on a host of the site that emsvc-lab up started."`
}

// programs holds the commands that emsvc-lab runs when it is started under their names. The lab therefore needs none of them
// installed.
var programs = map[string]func(args []string) int{"pona": ponacmd.Main, "relay": relaycmd.Main, "sos": soscmd.Main}

// Main runs the command and returns its exit status. The first argument is the program's name.
func Main(args []string) int {
	if main := programs[args[0]]; main != nil {
		return main(args[1:])
	}
	return cli.Main("emsvc-lab", description, new(grammar), args[1:])
}

type run struct {
	Scenario string `arg:"" optional:"" default:"call" help:"A scenario that emsvc-lab list shows."`
}

func (run) Help() string { return "Example:\n\n\temsvc-lab run call" }

func (r run) Run(env *cli.Env) error {
	all := lab.Scenarios()
	at := slices.IndexFunc(all, func(s lab.Scenario) bool { return s.Name == r.Scenario })
	if at < 0 {
		return config.Mistake(fmt.Errorf("there is no scenario %q: see `emsvc-lab list`", r.Scenario))
	}
	return lab.Run(env.Context, lab.Self, func(s *lab.Site) {
		transcript := lab.NewTranscript(env.Out, env.JSON)
		all[at].Play(s, transcript)
		transcript.Step("The scenario %q passed.", r.Scenario)
	})
}

type list struct{}

func (list) Help() string { return "Example:\n\n\temsvc-lab list --json" }

func (list) Run(env *cli.Env) error { return env.Print(scenarios(lab.Scenarios())) }

type scenarios []lab.Scenario

func (all scenarios) Print(out io.Writer) error {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	for _, s := range all {
		fmt.Fprintf(w, "%s\t%s\n", s.Name, s.Summary)
	}
	return w.Flush()
}

type up struct{}

func (up) Help() string { return "Example:\n\n\temsvc-lab up" }

func (up) Run(env *cli.Env) error {
	return lab.Run(env.Context, lab.Self, func(s *lab.Site) { lab.Playground(s, lab.NewTranscript(env.Out, env.JSON), cli.Keyboard()) })
}

type enter struct {
	Host    string   `arg:"" help:"A host in the diagram that emsvc-lab up prints, such as terminal, ap or pona."`
	Command []string `arg:"" passthrough:"" help:"The command. pona, relay and sos need not be installed."`
}

func (enter) Help() string { return "Example:\n\n\temsvc-lab exec terminal sos call 112" }

func (e enter) Run() error { return lab.Enter(e.Host, e.Command, programs[e.Command[0]] != nil) }
