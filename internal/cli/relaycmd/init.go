package relaycmd

import (
	"fmt"
	"strings"

	"github.com/emsvc/emsvc/internal/cli"
	"github.com/emsvc/emsvc/internal/cli/scaffold"
	"github.com/emsvc/emsvc/internal/daemon/config"
	"github.com/emsvc/emsvc/internal/node"
)

type initCommand struct {
	scaffold.Flags
	KeyFile string   `placeholder:"FILE" help:"The key file from pona enroll. Without it the PONA treats this relay's hops as unverified."`
	Room    []string `group:"Location" sep:"none" placeholder:"IF=ROOM" help:"The room that a port leads to. Repeat it for other ports."`
}

func (initCommand) Help() string {
	return "The PONA fills in missing parts of the address from the upstream nodes. Example:\n\n" +
		"\trelay init --config relay.toml --ports eth0,eth1 --key-file relay.key --building A --floor 3 --room eth1=301"
}

func (i initCommand) draft() (*scaffold.Draft, error) {
	d := i.Start("relay")
	d.Path("key_file", i.KeyFile)
	d.Location(i.Location())
	given := map[string]bool{}
	for _, pair := range i.Room {
		port, room, _ := strings.Cut(pair, "=")
		if port == "" || room == "" || given[port] {
			return nil, config.Mistake(fmt.Errorf("--room %.80q: give each port once, with its room, as in eth1=301", pair))
		}
		given[port] = true
		d.Table("port", port, "location")
		d.Text("room", room)
	}
	return d, nil
}

func (i initCommand) Run(env *cli.Env) error {
	d, err := i.draft()
	if err != nil {
		return err
	}
	var c node.RelayConfig
	err = d.Check(func(path string) (err error) {
		c, _, err = run{configFlag: configFlag{path}}.read()
		return err
	})
	if err != nil {
		return err
	}
	w, err := i.Write("relay", d)
	if err != nil {
		return err
	}
	if i.KeyFile == "" {
		address := "MAC"
		if found, err := c.Inspect(nil); err == nil && found.Address.Unicast() {
			address = found.Address.String()
		}
		w.Then("On the PONA, make this relay's key: (umask 077; pona enroll --config pona.toml " + address + " > relay.key)")
		w.Then(`Copy the key file into the directory of this configuration, and add key_file = "relay.key" below the ports line.`)
	}
	w.ThenStart()
	w.Then("Check that the relay has an uplink: " + w.Command("status") + " --wait 10s")
	return env.Print(w)
}
