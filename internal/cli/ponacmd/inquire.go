package ponacmd

import (
	"errors"
	"fmt"
	"io"
	"net/netip"
	"strings"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/cli"
	"github.com/emsvc/emsvc/internal/daemon/config"
	"github.com/emsvc/emsvc/internal/places/address"
	"github.com/emsvc/emsvc/internal/pona/conf"
	"github.com/emsvc/emsvc/internal/pona/offline"
	"github.com/emsvc/emsvc/location"
	"github.com/emsvc/emsvc/locdb"
)

func (c configFlag) inquire(env *cli.Env, ask func(*offline.Inquiry) error) error {
	loaded, err := conf.Load(c.Config)
	if err != nil {
		return err
	}
	q, err := offline.Inquire(&loaded, env.Log)
	if err != nil {
		return err
	}
	return errors.Join(ask(q), q.Close())
}

func printWhy(out io.Writer, result string, steps []string) error {
	_, err := fmt.Fprintf(out, "%s\n\nWhy:\n- %s\n", result, strings.Join(steps, "\n- "))
	return err
}

type locate struct {
	configFlag
	Node     *chain.MAC  `xor:"what" placeholder:"MAC" help:"A relay or PONA."`
	Chassis  string      `xor:"what" placeholder:"ID" help:"An ordinary switch, as LLDP names it."`
	Port     string      `placeholder:"NAME" help:"A port of that node or switch."`
	BSSID    *chain.MAC  `xor:"what" name:"bssid" placeholder:"MAC" help:"An access point's radio."`
	IP       *netip.Addr `xor:"what" name:"ip" placeholder:"ADDRESS" help:"An address in a subnet."`
	Terminal *chain.MAC  `xor:"what" placeholder:"MAC" help:"A caller's device."`
}

func (locate) Help() string {
	return "Examples:\n\n\tpona locate --config pona.toml --node 02:00:00:00:00:01 --port eth0\n\tpona locate --config pona.toml --bssid 02:00:00:00:01:10 --json"
}

type locateResult struct {
	Location location.Location `json:"location"`
	Method   string            `json:"method"`
	Numbers  []string          `json:"callback_numbers,omitempty"`
	Why      []string          `json:"why"`
}

func (l locateResult) Print(out io.Writer) error { return printWhy(out, l.Location.String(), l.Why) }

func (l locate) Run(env *cli.Env) error {
	seen, terminal := locdb.Sighting{Chassis: l.Chassis, ChassisPort: l.Port}, chain.MAC{}
	switch {
	case l.Port != "" && l.Node == nil && l.Chassis == "":
		return config.Mistake(errors.New("--port needs --node or --chassis"))
	case l.BSSID != nil:
		seen.BSSID = l.BSSID.String()
	case l.IP != nil:
		seen.Address = l.IP.String()
	case l.Terminal != nil:
		terminal = *l.Terminal
	case l.Node == nil && l.Chassis == "":
		return config.Mistake(errors.New("give --node, --bssid, --chassis, --ip or --terminal"))
	}
	return l.inquire(env, func(q *offline.Inquiry) error {
		r, found := q.LocateSighting(seen, terminal)
		if l.Node != nil {
			r, found = q.LocatePort(*l.Node, l.Port)
		}
		if !found {
			return errors.New("neither the database nor any relay has a location for that: add one with `pona locations set`")
		}
		return env.Print(locateResult{r.Place, r.Method, r.Numbers, r.Steps})
	})
}

type route struct {
	configFlag
	Latitude   *float64 `and:"point" placeholder:"N"`
	Longitude  *float64 `and:"point" placeholder:"N"`
	Country    string   `help:"This flag and those after it give an address, for civic rules and LoST."`
	State      string
	County     string
	City       string
	Street     string
	Number     string
	PostalCode string
	Service    string `default:"sos" help:"A service such as sos.fire, or a number as dialled."`
}

func (route) Help() string {
	return "Without a location, the PONA's own location is used. Examples:\n\n\tpona route --config pona.toml --latitude 40.02 --longitude -105.27 --service sos.fire\n" +
		"\tpona route --config pona.toml --country US --state CO --city Boulder"
}

type routeResult struct{ offline.Routing }

func (r routeResult) Print(out io.Writer) error {
	return printWhy(out, strings.Join(r.URIs, "\n"), r.Why)
}

func (r route) Run(env *cli.Env) error {
	loc := location.Location{
		Position: location.Position{Latitude: r.Latitude, Longitude: r.Longitude},
		Civic: location.Civic{
			Country: strings.ToUpper(r.Country), State: r.State, County: r.County, City: r.City, Street: r.Street, Number: r.Number, PostalCode: r.PostalCode,
		},
	}
	if code, err := address.Country(r.Country); err == nil {
		loc.Country = code
	}
	if err := loc.Check(); err != nil {
		return config.Mistake(fmt.Errorf("--%w", err))
	}
	return r.inquire(env, func(q *offline.Inquiry) error { return env.Print(routeResult{q.Route(env.Context, r.Service, loc)}) })
}

type audit struct {
	configFlag
	Accept bool        `help:"First accept the port that each relay is connected to now as correct."`
	Retire []chain.MAC `placeholder:"MAC" help:"First clear the alarm for this permanently removed relay, and forget the relay if it has been silent for a day."`
}

func (audit) Help() string { return "Example:\n\n\tpona audit --config pona.toml" }

// maxFindings is how many findings are listed. The rest are only counted.
const maxFindings = 100_000

type auditResult struct {
	Findings []locdb.Finding `json:"findings"`
	Total    int             `json:"total"`
}

func (a auditResult) Print(out io.Writer) (err error) {
	for i := 0; i < len(a.Findings) && err == nil; i++ {
		_, err = fmt.Fprintf(out, "%-19s  %s\n", a.Findings[i].Kind, a.Findings[i])
	}
	if a.Total == 0 {
		_, err = fmt.Fprintln(out, "no findings")
	}
	return err
}

func (a audit) updateRelays() error {
	c, err := conf.Load(a.Config)
	if err != nil {
		return err
	}
	if a.Accept {
		err = offline.AcceptMoves(&c)
	}
	for _, relay := range a.Retire {
		err = errors.Join(err, offline.RetireRelay(&c, relay))
	}
	return err
}

func (a audit) Run(env *cli.Env) error {
	if a.Accept || len(a.Retire) > 0 {
		if err := a.updateRelays(); err != nil {
			return err
		}
	}
	return a.inquire(env, func(q *offline.Inquiry) error {
		result := auditResult{Findings: []locdb.Finding{}}
		for finding := range q.Audit(env.Context, env.Log) {
			result.Total++
			if result.Total <= maxFindings {
				result.Findings = append(result.Findings, finding)
			}
		}
		if err := env.Print(result); err != nil || result.Total == 0 {
			return err
		}
		return fmt.Errorf("findings: %d", result.Total)
	})
}
