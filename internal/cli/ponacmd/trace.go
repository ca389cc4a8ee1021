package ponacmd

import (
	"github.com/emsvc/emsvc/internal/cli"
	"github.com/emsvc/emsvc/internal/diag/trace"
	"github.com/emsvc/emsvc/internal/pona/conf"
)

type traceFrames struct {
	configFlag
	trace.Flags
}

func (traceFrames) Help() string {
	return "Example:\n\n\tpona trace --config pona.toml --kind up,down --count 20"
}

func (t traceFrames) Run(env *cli.Env) error {
	c, err := conf.Load(t.Config)
	err = env.TolerateIfRunning(err, c.StateDir, c.Parsed)
	if err != nil {
		return err
	}
	return t.Follow(env, c.PinDir)
}
