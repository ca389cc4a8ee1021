package ponacmd

import (
	"fmt"
	"io"
	"time"

	"github.com/emsvc/emsvc/internal/cli"
	"github.com/emsvc/emsvc/internal/daemon/control"
	"github.com/emsvc/emsvc/internal/pona/conf"
	"github.com/emsvc/emsvc/internal/pona/ha"
)

type drain struct {
	configFlag
	Wait   time.Duration `xor:"how" placeholder:"10m" help:"Wait this long for the calls in progress to end. Exit 1 if they have not."`
	Cancel bool          `xor:"how" help:"Take new calls again."`
}

func (drain) Help() string {
	return "A relay that can reach no other PONA keeps using this PONA, which still takes its calls. Example:\n\n\tpona drain --config pona.toml --wait 10m"
}

type drainStatus struct {
	Draining   bool  `json:"draining"`
	TurnedAway bool  `json:"turned_away"`
	Calls      int64 `json:"calls"`
}

func (d drainStatus) Print(out io.Writer) error {
	state := "taking new calls"
	if d.TurnedAway {
		state = "draining: relays that reach another PONA go there, and the rest still call through this one"
	} else if d.Draining {
		state = "will drain once no call is in progress, since there is no cluster to take over calls"
	}
	_, err := fmt.Fprintf(out, "%s\ncalls in progress: %d\n", state, d.Calls)
	return err
}

func (d drain) Run(env *cli.Env) error {
	c, err := conf.Load(d.Config)
	err = env.TolerateIfRunning(err, c.StateDir, c.Parsed)
	if err != nil {
		return err
	}
	request := ha.DrainRequest
	if d.Cancel {
		request = ha.UndrainRequest
	}
	if err := control.Tell(c.StateDir, request); err != nil {
		return err
	}
	idle := func(s drainStatus) bool { return s.TurnedAway && s.Calls == 0 }
	status, err := control.Await(env.Context, c.StateDir, d.Wait, idle)
	if err == nil {
		err = env.Print(status)
	}
	if err == nil && d.Wait > 0 && !idle(status) {
		return fmt.Errorf("calls are still in progress after %s; the PONA keeps draining until you run `pona drain --cancel`", d.Wait)
	}
	return err
}
