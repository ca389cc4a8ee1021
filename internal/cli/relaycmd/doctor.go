package relaycmd

import (
	"cmp"

	"github.com/emsvc/emsvc/internal/cli"
	"github.com/emsvc/emsvc/internal/diag/doctor"
	"github.com/emsvc/emsvc/internal/node"
)

type doctorCommand struct {
	configFlag
	Ports []string `arg:"" optional:"" help:"Interface names or patterns, instead of a configuration file."`
}

func (doctorCommand) Help() string {
	return "It changes nothing. Examples:\n\n\trelay doctor --config relay.toml\n\trelay doctor eth0 'wlan*'"
}

func (d doctorCommand) Run(env *cli.Env) error {
	if err := d.checkFileOrPorts("doctor", d.Ports); err != nil {
		return err
	}
	c, file, err := d.load()
	if d.Config == "" {
		c.Ports = d.Ports
		err = c.Check(file)
	}
	if err != nil {
		return err
	}
	key := doctor.KeyFile{Path: c.KeyFile, Err: c.ReadKeys(file)}
	facts := doctor.Facts{Config: c.Config, Key: key, Relay: &doctor.Relay{AsksSwitch: c.LLDP != "" && c.LLDP != node.LLDPOff}}
	if c.Console.Listen.IsValid() {
		facts.Listeners = []doctor.Listener{{Key: "console.listen", Network: "tcp", Address: c.Console.Listen.String()}}
	}
	facts, err = doctor.Gather(env.Context, facts, c.Uplink)
	if err != nil {
		return err
	}
	report := doctor.Judge(facts)
	return cmp.Or(env.Print(report), report.Err())
}
