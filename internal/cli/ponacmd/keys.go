package ponacmd

import (
	"fmt"
	"io"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/cli"
	"github.com/emsvc/emsvc/internal/daemon/config"
	"github.com/emsvc/emsvc/internal/pona/conf"
	"github.com/emsvc/emsvc/internal/pona/keystore"
)

type enroll struct {
	configFlag
	Node chain.MAC `arg:"" name:"mac" help:"The relay's node address."`
}

func (enroll) Help() string {
	return "Keep the file secret: only that relay may have it. Example:\n\n\t(umask 077; pona enroll --config pona.toml 02:00:00:00:00:01 > relay.key)"
}

func (e enroll) Run(env *cli.Env) error {
	c, err := conf.Load(e.Config)
	if err != nil {
		return err
	}
	if !e.Node.Unicast() {
		return config.Mistake(fmt.Errorf("%s is not a unicast address", e.Node))
	}
	if !keystore.FilesOf(c.Config).HasSecret() {
		env.Log.Warn("making the secret of a NEW site; if the site has a PONA already, copy its site.key here first", "state_dir", c.StateDir)
	}
	credentials, err := keystore.FilesOf(c.Config).Enroll(e.Node)
	if err != nil {
		return err
	}
	file, err := credentials.Encode()
	if err == nil {
		_, err = env.Out.Write(file)
	}
	return err
}

// keyChange is the result of rotate and revoke.
type keyChange struct {
	KeyNumber uint8 `json:"key_number"`
	text      string
}

func (k keyChange) Print(out io.Writer) error {
	_, err := fmt.Fprintf(out, k.text+"\n", k.KeyNumber)
	return err
}

type rotate struct {
	configFlag
	SiteKey bool `help:"Change the key that terminals encrypt their calls to, instead of the nodes' keys."`
}

func (rotate) Help() string {
	return "Run it on each PONA of the site. Examples:\n\n\tpona rotate --config pona.toml\n\tpona rotate --config pona.toml --site-key"
}

func (r rotate) Run(env *cli.Env) error {
	c, err := conf.Load(r.Config)
	if err != nil {
		return err
	}
	result := keyChange{text: "Nodes now get key %d. Enroll each relay again and send it SIGHUP; its old key is then revoked."}
	if r.SiteKey {
		result.text = "Terminals are now given site key %d. Terminals that pin the site key need the new one, from `pona status`, before the next rotation."
	}
	result.KeyNumber, err = keystore.FilesOf(c.Config).Rotate(r.SiteKey)
	if err != nil {
		return err
	}
	return env.Print(result)
}

type revoke struct {
	configFlag
	Node chain.MAC `arg:"" name:"mac" help:"The relay's node address."`
}

func (revoke) Help() string {
	return "Calls still go through the relay, unverified. Example:\n\n\tpona revoke --config pona.toml 02:00:00:00:00:01"
}

func (r revoke) Run(env *cli.Env) error {
	c, err := conf.Load(r.Config)
	if err != nil {
		return err
	}
	result := keyChange{text: "The keys of " + r.Node.String() + " up to number %d are revoked. `pona enroll` makes a new key for it."}
	result.KeyNumber, err = keystore.FilesOf(c.Config).Revoke(r.Node)
	if err != nil {
		return err
	}
	return env.Print(result)
}
