package ponacmd

import (
	"cmp"

	"github.com/emsvc/emsvc/internal/cli"
	"github.com/emsvc/emsvc/internal/diag/doctor"
	"github.com/emsvc/emsvc/internal/pona/conf"
	"github.com/emsvc/emsvc/internal/pona/offline"
)

type doctorCommand struct{ configFlag }

func (doctorCommand) Help() string {
	return "It changes nothing, and sends each route an OPTIONS request, never a call. Example:\n\n\tpona doctor --config pona.toml"
}

func (e doctorCommand) Run(env *cli.Env) error {
	c, err := conf.Load(e.Config)
	if err != nil {
		return err
	}
	facts, err := offline.DoctorFacts(env.Context, &c)
	if err == nil {
		facts, err = doctor.Gather(env.Context, facts, nil)
	}
	if err != nil {
		return err
	}
	report := doctor.Judge(facts)
	return cmp.Or(env.Print(report), report.Err())
}
