package relaycmd

import (
	"github.com/emsvc/emsvc/internal/cli"
	"github.com/emsvc/emsvc/internal/diag/trace"
)

type traceCommand struct {
	configFlag
	trace.Flags
}

func (traceCommand) Help() string {
	return "Examples:\n\n\trelay trace --config relay.toml --kind up,down\n\trelay trace --config relay.toml --dropped --port 'wlan*'"
}

func (t traceCommand) Run(env *cli.Env) error {
	c, _, err := t.load()
	err = env.TolerateIfRunning(err, c.StateDir, c.Parsed)
	if err != nil {
		return err
	}
	return t.Follow(env, c.PinDir)
}
