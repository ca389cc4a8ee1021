package relaycmd

import (
	"github.com/emsvc/emsvc/internal/cli"
	"github.com/emsvc/emsvc/internal/diag/trace"
)

type traceFrames struct {
	configured
	trace.Flags
}

func (traceFrames) Help() string {
	return "Examples:\n\n\trelay trace --config relay.toml --kind up,down\n\trelay trace --config relay.toml --dropped --port 'wlan*'"
}

func (t traceFrames) Run(env *cli.Env) error {
	c, _, err := t.load()
	if err = env.Overlook(err, c.StateDir, c.Parsed); err != nil {
		return err
	}
	return t.Follow(env, c.PinDir)
}
