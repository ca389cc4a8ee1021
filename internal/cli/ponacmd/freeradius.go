package ponacmd

import (
	"fmt"
	"io"

	"github.com/emsvc/emsvc/internal/aaa/admission"
	"github.com/emsvc/emsvc/internal/cli"
	"github.com/emsvc/emsvc/internal/daemon/config"
	"github.com/emsvc/emsvc/internal/pona/conf"
	"github.com/emsvc/emsvc/packaging/freeradius"
)

type setUpRADIUS struct {
	configFlag
	Dir string `arg:"" help:"FreeRADIUS's configuration directory."`
}

func (setUpRADIUS) Help() string {
	return "Run it again after a change to [admission] or to the callback window. Example:\n\n\tpona freeradius --config pona.toml /etc/freeradius/3.0"
}

type writtenFiles struct {
	Written []string `json:"written"`
}

func (w writtenFiles) Print(out io.Writer) error {
	text, last := "", "FreeRADIUS's configuration is up to date."
	for _, path := range w.Written {
		text += "wrote " + path + "\n"
		last = "Check it with `freeradius -XC`, and restart FreeRADIUS."
	}
	_, err := fmt.Fprintln(out, text+last)
	return err
}

func (s setUpRADIUS) Run(env *cli.Env) error {
	c, err := conf.Load(s.Config)
	if err != nil {
		return err
	}
	if !c.Admission.Enabled() {
		return config.Mistake(fmt.Errorf("%s has no [admission] table: add one, as in the reference pona.toml", s.Config))
	}
	token, err := admission.Token(c.StateDir)
	if err != nil {
		return err
	}
	written, err := freeradius.Install(s.Dir, freeradius.Settings{Config: &c.Admission, Token: token, Window: c.Callback.Window})
	if err != nil {
		return err
	}
	return env.Print(writtenFiles{append([]string{}, written...)})
}
