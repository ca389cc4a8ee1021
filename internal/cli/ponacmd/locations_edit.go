package ponacmd

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/emsvc/emsvc/internal/cli"
	"github.com/emsvc/emsvc/internal/cli/progress"
	"github.com/emsvc/emsvc/internal/daemon/config"
	"github.com/emsvc/emsvc/internal/places/placedb"
	"github.com/emsvc/emsvc/internal/places/placefile"
	"github.com/emsvc/emsvc/internal/places/placekey"
	"github.com/emsvc/emsvc/internal/places/sheet"
)

type importPlaces struct {
	placesEditor
	Files        []string            `arg:"" name:"file" help:"The files, or - for standard input. They may refer to each other."`
	Replace      bool                `help:"Remove every row that is not in the files."`
	Column       []placefile.Mapping `sep:"none" placeholder:"HEADER=COLUMN" help:"Read a header as one of emsvc's columns, or as ignore."`
	Duplicates   string              `enum:"refuse,first,last" default:"refuse" help:"What to do with rows that conflict: refuse, or keep the first or the last."`
	Encoding     string              `placeholder:"NAME" help:"The code page of files that are not Unicode, such as windows-1250."`
	Country      string              `placeholder:"CODE" help:"The country of addresses that name none."`
	SubnetLength int                 `placeholder:"24" help:"The length of IPv4 subnets that have none, as in Teams."`
}

func (importPlaces) Help() string {
	return fmt.Sprintf(`Reads emsvc's own layout and those of Teams, Skype, Cisco Emergency Responder, RedSky and NetBox.
A row has a key (node, bssid, chassis, subnet or terminal; port goes with node or chassis), the keys
of [location], numbers and a description. A row with a place and no key defines a named place, which
other rows refer to. The limits are %d MB a file and %d rows. Examples:

	pona locations import --config pona.toml --dry-run aps.csv
	pona locations import --config pona.toml --replace teams.xlsx
	pona locations import --config pona.toml --column "AP MAC=bssid" sites.json aps.csv`, sheet.MaxFileSize>>20, placefile.MaxPlaces)
}

// name returns what to call a file in messages and in each place's source. That is the base name, to keep records
// short, unless two files have the same base name.
func (i importPlaces) name(path string) string {
	if path == "-" {
		return "standard input"
	} else if slices.ContainsFunc(i.Files, func(other string) bool { return other != path && filepath.Base(other) == filepath.Base(path) }) {
		return path
	}
	return filepath.Base(path)
}

func (i importPlaces) Run(env *cli.Env) error {
	options := placefile.Options{Encoding: i.Encoding, Columns: i.Column, Country: i.Country, SubnetLength: i.SubnetLength, Duplicates: i.Duplicates, Replace: i.Replace}
	if err := options.Check(); err != nil {
		return config.Mistake(err)
	}
	bar, files := progress.On(os.Stderr), placefile.Import{Options: options}
	files.Progress = func(sheet string, share float64) { bar.Show("reading "+sheet, share) }
	command := "import "
	if i.Replace {
		command += "--replace "
	}
	result, err := i.edit(env, command+strings.Join(i.Files, " "), bar, func(db *placedb.Reader) (edit placedb.Edit, err error) {
		for _, path := range i.Files {
			data, err := sheet.Load(path)
			if err != nil {
				return edit, err
			}
			files.Add(env.Context, i.name(path), data)
			if env.Context.Err() != nil {
				return edit, errors.New("interrupted: nothing was imported")
			}
		}
		bar.Show("comparing", 0)
		edit, err = files.Edit(db)
		if err != nil {
			err = errors.Join(err, errors.New("nothing was imported"))
		}
		return edit, err
	})
	if err != nil {
		return err
	}
	result.Notes = files.Notes
	return env.Print(result)
}

type setPlace struct {
	placesEditor
	placeFlags
	Words []string `arg:"" optional:"" name:"field=value" help:"The keys of [location], numbers, description, address or place. An empty value clears one."`
}

func (setPlace) Help() string {
	return `Fields that are not given keep their values. With a key, --place is the named place that the row is within. Examples:

	pona locations set --config pona.toml --place HQ "address=1619 Pine Street, Boulder, CO 80302"
	pona locations set --config pona.toml --bssid "02:00:00:00:01:1*" --place HQ floor=3
	pona locations set --config pona.toml node 02:00:00:00:00:01 port eth0 room=301 numbers=+13035550100`
}

func (s setPlace) Run(env *cli.Env) error {
	first := slices.IndexFunc(s.Words, func(word string) bool { return strings.Contains(word, "=") })
	if first < 0 {
		first = len(s.Words)
	}
	words, settings := s.Words[:first], s.Words[first:]
	if i := slices.IndexFunc(settings, func(word string) bool { return !strings.Contains(word, "=") }); i >= 0 {
		return config.Mistake(fmt.Errorf(`%q is not a field and a value; quote a value with spaces, as in "street=Pine Street"`, settings[i]))
	}
	if s.Place != "" && (len(words) > 0 || s.placeFlags != placeFlags{Place: s.Place}) {
		settings = append(settings, "place="+s.Place)
		s.Place = ""
	}
	key, err := s.key(words)
	if err != nil {
		return err
	} else if len(settings) == 0 {
		return config.Mistake(errors.New("give something to set, such as floor=3"))
	}
	command := "set " + key.String() + " " + strings.Join(settings, " ")
	result, err := s.edit(env, command, new(progress.Bar), func(db *placedb.Reader) (edit placedb.Edit, err error) {
		old, err := db.Get(key)
		if err != nil {
			return edit, err
		}
		record, err := placefile.Set(key, old, settings)
		if err != nil {
			return edit, config.Mistake(err)
		}
		return placedb.Edit{Put: []*placedb.Record{record}}, nil
	})
	if err != nil {
		return err
	}
	return env.Print(result)
}

type removePlace struct {
	placesEditor
	placeFlags
	Words []string `arg:"" optional:"" name:"key" help:"The key as list shows it, instead of the flags."`
}

func (removePlace) Help() string {
	return `A named place cannot be removed while other rows are within it. Examples:

	pona locations remove --config pona.toml --subnet 10.0.30.0/24
	pona locations remove --config pona.toml chassis sw1 port Gi1/0/7`
}

func (r removePlace) Run(env *cli.Env) error {
	key, err := r.key(r.Words)
	if err != nil {
		return err
	}
	result, err := r.edit(env, "remove "+key.String(), new(progress.Bar), func(*placedb.Reader) (placedb.Edit, error) {
		return placedb.Edit{Remove: []placekey.Key{key}}, nil
	})
	if err != nil {
		return err
	}
	return env.Print(result)
}
