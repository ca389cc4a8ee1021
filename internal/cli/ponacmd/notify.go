package ponacmd

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"
	"text/tabwriter"

	"github.com/emsvc/emsvc/internal/cli"
	"github.com/emsvc/emsvc/internal/pona/conf"
	"github.com/emsvc/emsvc/internal/pona/offline"
)

type notifications struct {
	Test testNotifying `cmd:"" help:"Send a notification that is marked as a test to every recipient. Exit 0 if all accepted it."`
}

type testNotifying struct {
	configFlag
	Names []string `arg:"" optional:"" help:"Only these [notify.NAME] tables."`
}

func (testNotifying) Help() string {
	return "Example:\n\n\tpona notify test --config pona.toml front-desk"
}

func (t testNotifying) Run(env *cli.Env) error {
	c, err := conf.Load(t.Config)
	if err != nil {
		return err
	}
	tried, err := offline.SendTestNotice(env.Context, &c, t.Names)
	if err != nil {
		return err
	} else if len(tried) == 0 {
		return errors.New("nobody is notified: add a [notify.NAME] table")
	}
	if err := env.Print(trials{tried}); err != nil || !slices.ContainsFunc(tried, func(t offline.TestResult) bool { return t.Problem != "" }) {
		return err
	}
	return errors.New("not everybody could be notified: fix the failures above, and try again")
}

type trials struct {
	Trials []offline.TestResult `json:"trials"`
}

func (t trials) Print(out io.Writer) error {
	columns := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	for _, trial := range t.Trials {
		fmt.Fprintf(columns, "%s\t%s\t%s\t%s\n", trial.Recipient, trial.Transport, trial.Address, printable(cmp.Or(trial.Problem, "delivered")))
	}
	return columns.Flush()
}
