package ponacmd

import (
	"errors"
	"fmt"
	"io"
	"os"
	"text/tabwriter"
	"time"

	"github.com/emsvc/emsvc/internal/cli"
	"github.com/emsvc/emsvc/internal/daemon/config"
	"github.com/emsvc/emsvc/internal/pona/conf"
	"github.com/emsvc/emsvc/internal/pona/console"
)

type consoleKeys struct {
	Add    addKey    `cmd:"" help:"Make a key for a person, a screen or a program, and print it. It is shown only once."`
	List   listKeys  `cmd:"" help:"List who has a key. Exit 1 if nobody has."`
	Revoke revokeKey `cmd:"" help:"Revoke a key, and sign out whoever is using it."`
}

func (consoleKeys) Help() string {
	return `A key signs in to the web console, and is the bearer token of its API. A change takes effect in a running PONA at once. Examples:

	pona console add --config pona.toml front-desk
	pona console add --config pona.toml --role administrator network-team
	pona console revoke --config pona.toml front-desk`
}

func (c configFlag) credentials(env *cli.Env) (_ console.Credentials, url string, err error) {
	loaded, err := conf.Load(c.Config)
	return console.Credentials(loaded.StateDir), loaded.Console.URL(), env.TolerateIfRunning(err, loaded.StateDir, loaded.Parsed)
}

type addKey struct {
	configFlag
	Name string       `arg:"" help:"The name of the key's user. The location history records imports under this name."`
	Role console.Role `enum:"viewer,administrator" default:"viewer" help:"A viewer sees everything, callers' locations included. An administrator can also import locations."`
}

func (addKey) Help() string {
	return "Example:\n\n\tpona console add --config pona.toml --role administrator network-team"
}

type newKey struct {
	console.Credential
	Key string `json:"key"`
	URL string `json:"url,omitempty"`
}

func (k newKey) Print(out io.Writer) error {
	if k.URL != "" {
		fmt.Fprintf(os.Stderr, "Sign in at %s with this %s's key. It will not be shown again.\n", k.URL, k.Role)
	}
	_, err := fmt.Fprintln(out, k.Key)
	return err
}

func (a addKey) Run(env *cli.Env) error {
	if err := console.CheckName(a.Name); err != nil {
		return config.Mistake(err)
	}
	credentials, url, err := a.credentials(env)
	if err != nil {
		return err
	} else if url == "" {
		env.Log.Warn("the console is turned off: set console.listen")
	}
	credential := console.Credential{Name: a.Name, Role: a.Role, Created: time.Now().UTC().Truncate(time.Second)}
	key, err := credentials.Add(credential)
	if err != nil {
		return err
	}
	return env.Print(newKey{credential, key, url})
}

type listKeys struct{ configFlag }

func (listKeys) Help() string { return "Example:\n\n\tpona console list --config pona.toml" }

type keyList struct {
	Credentials []console.Credential `json:"credentials"`
}

func (l keyList) Print(out io.Writer) error {
	columns := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	for _, c := range l.Credentials {
		fmt.Fprintf(columns, "%s\t%s\tsince %s\n", printable(c.Name), c.Role, c.Created.Local().Format(time.DateOnly))
	}
	return columns.Flush()
}

func (l listKeys) Run(env *cli.Env) error {
	credentials, _, err := l.credentials(env)
	if err != nil {
		return err
	}
	all, err := credentials.List()
	if err != nil {
		return err
	}
	if err := env.Print(keyList{all}); err != nil || len(all) > 0 {
		return err
	}
	return errors.New("nobody has a key: see `pona console add --help`")
}

type revokeKey struct {
	configFlag
	Name string `arg:"" help:"The name of the key's user, as the list shows it."`
}

func (revokeKey) Help() string {
	return "Example:\n\n\tpona console revoke --config pona.toml front-desk"
}

type revokedKey struct {
	Revoked console.Credential `json:"revoked"`
}

func (r revokedKey) Print(out io.Writer) error {
	_, err := fmt.Fprintf(out, "The key of %s is revoked.\n", printable(r.Revoked.Name))
	return err
}

func (r revokeKey) Run(env *cli.Env) error {
	credentials, _, err := r.credentials(env)
	if err != nil {
		return err
	}
	revoked, err := credentials.Revoke(r.Name)
	if err != nil {
		return err
	}
	return env.Print(revokedKey{revoked})
}
