package ponacmd

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"os/user"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/emsvc/emsvc/internal/cli"
	"github.com/emsvc/emsvc/internal/cli/progress"
	"github.com/emsvc/emsvc/internal/daemon/config"
	"github.com/emsvc/emsvc/internal/daemon/control"
	"github.com/emsvc/emsvc/internal/places/placedb"
	"github.com/emsvc/emsvc/internal/places/placeedit"
	"github.com/emsvc/emsvc/internal/places/placekey"
	"github.com/emsvc/emsvc/internal/pona/conf"
)

type locations struct {
	Import  importPlaces `cmd:"" help:"Read CSV, TSV, .xlsx or JSON files. If one has an error, nothing is imported."`
	List    listPlaces   `cmd:"" help:"List the rows of the location database, or those that contain some words."`
	Show    showPlace    `cmd:"" help:"Show one row."`
	Set     setPlace     `cmd:"" help:"Add a row, or change some of its fields."`
	Remove  removePlace  `cmd:"" help:"Remove a row."`
	Export  exportPlaces `cmd:"" help:"Write all rows in a form that import reads back."`
	History placeHistory `cmd:"" help:"Show who changed what."`
}

func (locations) Help() string {
	return `A change takes effect in a running PONA at once. Examples:

	pona locations import --config pona.toml --dry-run sites.csv aps.xlsx
	pona locations show --config pona.toml --bssid 02:00:00:00:01:10
	pona locations set --config pona.toml --chassis sw1 --port Gi1/0/7 --place HQ floor=3 room=301`
}

// placesFile is embedded by the commands that use the location database. It finds the file from the configuration.
type placesFile struct{ configFlag }

func (p placesFile) path(env *cli.Env) (string, error) {
	c, err := conf.Load(p.Config)
	return filepath.Join(c.StateDir, placedb.FileName), env.TolerateIfRunning(err, c.StateDir, c.Parsed)
}

func (p placesFile) read(env *cli.Env, f func(*placedb.Reader) error) error {
	path, err := p.path(env)
	if err != nil {
		return err
	}
	db, err := placedb.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(f(db), db.Close())
}

// placesEditor is what the commands that change the database share.
type placesEditor struct {
	placesFile
	DryRun bool `help:"Show what would change, and change nothing."`
}

// edit applies or previews the change that decide returns, and notifies a running PONA. The command is recorded in the history.
func (p placesEditor) edit(env *cli.Env, command string, bar *progress.Bar, decide func(*placedb.Reader) (placedb.Edit, error)) (result placesEdited, err error) {
	defer bar.Clear()
	path, err := p.path(env)
	if err != nil {
		return result, err
	}
	request := placeedit.Request{Path: path, Decide: decide, User: operator(), Command: command, Progress: func(share float64) { bar.Show("writing", share) }}
	if p.DryRun {
		result.Result, err = request.Preview()
		return result, err
	}
	result.Result, err = request.Apply(env.Context)
	if err != nil {
		return result, err
	}
	if err := control.Tell(filepath.Dir(path), placedb.Changed); err != nil && !errors.Is(err, control.ErrNotRunning) {
		return result, fmt.Errorf("the change is saved, but the running PONA has not loaded it: %w; send the PONA SIGHUP", err)
	}
	return result, nil
}

// operator returns the name of the user who runs the command, and of the original user under sudo or doas.
func operator() string {
	name := "uid " + strconv.Itoa(os.Getuid())
	if account, err := user.LookupId(strconv.Itoa(os.Getuid())); err == nil {
		name = account.Username
	}
	if invoker := cmp.Or(os.Getenv("SUDO_USER"), os.Getenv("DOAS_USER")); invoker != "" && invoker != name {
		return invoker + " as " + name
	}
	return name
}

// placeFlags give the key of a place. The key can also be given as arguments, such as: bssid 02:00:00:00:01:10.
type placeFlags struct {
	Node     string `placeholder:"MAC" group:"Key" help:"A relay or a PONA."`
	Chassis  string `placeholder:"ID" group:"Key" help:"An ordinary switch, by its LLDP chassis id."`
	Port     string `placeholder:"NAME" group:"Key" help:"A port of that node or chassis."`
	BSSID    string `name:"bssid" placeholder:"MAC" group:"Key" help:"A radio. A last * stands for any further digits."`
	Subnet   string `placeholder:"CIDR" group:"Key" help:"A subnet."`
	Terminal string `placeholder:"MAC" group:"Key" help:"A device that never moves."`
	Place    string `placeholder:"NAME" group:"Key" help:"A named place."`
}

func (f placeFlags) key(words []string) (key placekey.Key, err error) {
	switch {
	case len(words) == 0:
		key, err = placekey.Parts{Node: f.Node, BSSID: f.BSSID, Chassis: f.Chassis, Port: f.Port, Subnet: f.Subnet, Terminal: f.Terminal, Place: f.Place}.Key()
	case f != placeFlags{}:
		err = fmt.Errorf("the flags give the key already, so what is %q?", strings.Join(words, " "))
	default:
		key, err = placekey.Parse(strings.Join(words, " "))
	}
	if err != nil {
		return key, config.Mistake(err)
	}
	return key, nil
}
