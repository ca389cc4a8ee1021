package scaffold

import (
	"path/filepath"
	"strings"

	"github.com/emsvc/emsvc/location"
)

// Flags are the flags that `pona init` and `relay init` share.
type Flags struct {
	Config   string   `placeholder:"FILE" help:"The file to write, or - for standard output. By default the service's, in /etc/emsvc."`
	Force    bool     `help:"Replace an existing file."`
	Ports    []string `required:"" placeholder:"IF" help:"Interface names or patterns, separated by commas. A bridge stands for its ports."`
	StateDir string   `placeholder:"DIR" help:"The directory for keys and databases. By default, one in /var/lib."`
	PinDir   string   `placeholder:"DIR" help:"The directory where the datapath is pinned. By default, one in /sys/fs/bpf."`

	Country    string   `group:"Location" placeholder:"CODE" help:"Two letters, such as US."`
	State      string   `group:"Location"`
	City       string   `group:"Location"`
	Street     string   `group:"Location"`
	Number     string   `group:"Location"`
	PostalCode string   `group:"Location"`
	Building   string   `group:"Location"`
	Floor      string   `group:"Location" help:"Used for callers on radios, and on wired ports that have a room."`
	Latitude   *float64 `group:"Location" and:"point" placeholder:"N" help:"Degrees north."`
	Longitude  *float64 `group:"Location" and:"point" placeholder:"N" help:"Degrees east."`
}

// Location returns the location that the flags give.
func (f Flags) Location() location.Location {
	return location.Location{
		Position: location.Position{Latitude: f.Latitude, Longitude: f.Longitude},
		Civic: location.Civic{
			Country: strings.ToUpper(f.Country), State: f.State, City: f.City, Street: f.Street, Number: f.Number,
			PostalCode: f.PostalCode, Building: f.Building, Floor: f.Floor,
		},
	}
}

// Start begins the configuration file of a program, with the settings that both programs have.
func (f Flags) Start(program string) *Draft {
	d := new(Draft)
	d.Comment("Written by `" + program + " init`. The reference " + program + ".toml has every other setting.")
	d.List("ports", f.Ports)
	d.Path("state_dir", f.StateDir)
	d.Path("pin_dir", f.PinDir)
	return d
}

// Path sets a key to a path from the command line. It makes the path absolute, because a relative path in the file
// would start at the file's directory.
func (d *Draft) Path(key, path string) {
	if absolute, err := filepath.Abs(path); err == nil && path != "" {
		path = absolute
	}
	d.Text(key, path)
}
