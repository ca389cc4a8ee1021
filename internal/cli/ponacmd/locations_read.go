package ponacmd

import (
	"bufio"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/emsvc/emsvc/internal/cli"
	"github.com/emsvc/emsvc/internal/daemon/config"
	"github.com/emsvc/emsvc/internal/places/placedb"
	"github.com/emsvc/emsvc/internal/places/placefile"
	"github.com/emsvc/emsvc/internal/places/placekey"
)

type listPlaces struct {
	placesFile
	Words []string `arg:"" optional:"" name:"word" help:"Only rows whose key, location, description or source has all of these words."`
}

func (listPlaces) Help() string {
	return `Exits 1 if words are given and no row has them. Examples:

	pona locations list --config pona.toml
	pona locations list --config pona.toml --json bssid "floor 3"`
}

func (l listPlaces) matches(p shownPlace) bool {
	if len(l.Words) == 0 {
		return true
	}
	text := strings.ToLower(p.Key + "\n" + summary(p.State) + "\n" + p.Source)
	return !slices.ContainsFunc(l.Words, func(word string) bool { return !strings.Contains(text, strings.ToLower(word)) })
}

// Run prints each place as it is read, since there may be millions.
func (l listPlaces) Run(env *cli.Env) error {
	return l.read(env, func(db *placedb.Reader) error {
		out, count := bufio.NewWriter(env.Out), 0
		encoder := json.NewEncoder(out)
		if env.JSON {
			fmt.Fprint(out, `{"places":[`)
		}
		for record, err := range db.Records() {
			p := shownPlace{Key: record.Key.String(), State: record.State()}
			err = cmp.Or(err, env.Context.Err())
			switch {
			case err != nil:
			case !l.matches(p):
				continue
			case env.JSON:
				if count > 0 {
					fmt.Fprint(out, ",")
				}
				err = encoder.Encode(p)
			default:
				_, err = fmt.Fprintf(out, "%-44s %s\n", p.Key, summary(p.State))
			}
			count++
			if err != nil {
				return err
			}
		}
		if env.JSON {
			fmt.Fprintf(out, "],\"count\":%d}\n", count)
		} else if count == 0 && len(l.Words) == 0 {
			fmt.Fprintln(os.Stderr, "There are no locations yet: see `pona locations import --help`.")
		}
		if err := out.Flush(); err != nil || count > 0 || len(l.Words) == 0 {
			return err
		}
		return errors.New("no row has those words")
	})
}

type showPlace struct {
	placesFile
	placeFlags
	Words []string `arg:"" optional:"" name:"key" help:"The key as list shows it, instead of the flags."`
}

func (showPlace) Help() string {
	return `A BSSID or an IP address shows the wildcard or the subnet that covers it. Examples:

	pona locations show --config pona.toml --bssid 02:00:00:00:01:10
	pona locations show --config pona.toml --json chassis sw1 port GigabitEthernet1/0/7`
}

func (s showPlace) Run(env *cli.Env) error {
	key, err := s.key(s.Words)
	if err != nil {
		return err
	}
	return s.read(env, func(db *placedb.Reader) error {
		record, err := findPlace(db, key)
		if err != nil {
			return err
		} else if record == nil {
			return fmt.Errorf("there is no %s", key)
		}
		p := shownPlace{Key: record.Key.String(), State: record.State()}
		for revision, err := range db.History() {
			if err != nil {
				return err
			} else if revision.Number == record.Revision {
				p.Changed = &revision
			}
		}
		return env.Print(p)
	})
}

// findPlace returns the record for a key, or else that of the BSSID wildcard or the subnet that covers the key.
func findPlace(db *placedb.Reader, key placekey.Key) (*placedb.Record, error) {
	if record, err := db.Get(key); record != nil || err != nil {
		return record, err
	}
	if mac, parseErr := placekey.ParseMAC(key.Parts().BSSID); parseErr == nil {
		return db.BSSID(mac)
	}
	if subnet, parseErr := netip.ParsePrefix(key.Parts().Subnet); parseErr == nil {
		record, err := db.Subnet(subnet.Addr())
		if record == nil || netip.MustParsePrefix(record.Key.Parts().Subnet).Bits() <= subnet.Bits() {
			return record, err
		}
	}
	return nil, nil
}

type exportPlaces struct {
	placesFile
	File   string `arg:"" optional:"" help:"Where to write, instead of standard output. The file's extension selects the format."`
	Format string `placeholder:"csv" help:"csv, tsv, xlsx or json."`
	Flat   bool   `help:"Give every row its whole address, instead of the name of the place that it is within."`
}

func (exportPlaces) Help() string {
	return `No cell can run as a formula. For editing in a spreadsheet, .xlsx keeps leading zeros and ports such as 1/1. Examples:

	pona locations export --config pona.toml > places.csv
	pona locations export --config pona.toml places.xlsx`
}

func (e exportPlaces) Run(env *cli.Env) error {
	format := strings.ToLower(cmp.Or(e.Format, strings.TrimPrefix(filepath.Ext(e.File), ".")))
	if format == "" && env.JSON {
		format = "json"
	}
	format = cmp.Or(format, "csv")
	if !slices.Contains([]string{"csv", "tsv", "xlsx", "json"}, format) {
		return config.Mistake(fmt.Errorf("%q is not csv, tsv, xlsx or json: choose with --format", format))
	}
	return e.read(env, func(db *placedb.Reader) error {
		write := func(out io.Writer) error { return placefile.Export(out, db, format, e.Flat) }
		if e.File == "" || e.File == "-" {
			return write(env.Out)
		}
		file, err := os.OpenFile(e.File, os.O_CREATE|os.O_TRUNC|os.O_WRONLY, 0o600)
		if err != nil {
			return err
		}
		return errors.Join(write(file), file.Close())
	})
}
