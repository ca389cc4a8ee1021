package ponacmd

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/emsvc/emsvc/internal/cli"
	"github.com/emsvc/emsvc/internal/cli/scaffold"
	"github.com/emsvc/emsvc/internal/daemon/config"
	"github.com/emsvc/emsvc/internal/places/address"
	"github.com/emsvc/emsvc/internal/pona/conf"
	"github.com/emsvc/emsvc/location"
)

type initialise struct {
	scaffold.Flags
	Address   string   `group:"Location" help:"The address in one piece. The other flags override its parts."`
	PSAP      []string `name:"psap" required:"" sep:"none" placeholder:"URI" help:"The SIP URI of the public safety answering point (PSAP). Repeat it to add failover routes. Whoever answers will treat a call as a real emergency."`
	TestPSAP  []string `name:"test-psap" sep:"none" placeholder:"URI" help:"Where test calls go. Without it the PONA answers them itself."`
	SIPListen string   `name:"sip-listen" placeholder:"ADDRESS:PORT" help:"Where to listen for SIP. By default, port 5060 on every address."`
}

func (initialise) Help() string {
	return "Example:\n\n\tpona init --config pona.toml --ports eth1 --psap sip:psap@192.0.2.2:5060 \\\n" +
		"\t\t--address '1619 Pine Street, Boulder, CO 80302' --latitude 40.0213 --longitude -105.2749"
}

func (i initialise) location() (l location.Location, err error) {
	l = i.Location()
	if i.Country != "" {
		l.Country, err = address.Country(i.Country)
		if err != nil {
			return l, fmt.Errorf("--country: %w", err)
		}
	}
	if i.Address != "" && !address.Split(i.Address, &l.Civic) {
		return l, fmt.Errorf("--address: no street was found in %.80q: give --street and --number", i.Address)
	}
	if i.Address != "" && l.City == "" {
		return l, fmt.Errorf("--address: no town was found in %.80q: put a comma after the street, or give the street alone and --city", i.Address)
	}
	if l.IsZero() {
		return l, errors.New("give --address, or --latitude and --longitude: responders are sent there when a caller has no more exact location")
	}
	l.Country = cmp.Or(l.Country, address.CountryOfState(l.State))
	if l.Country == "" && l.Civic != (location.Civic{}) {
		return l, errors.New("give --country: an address needs a country")
	}
	return l, nil
}

func (i initialise) Run(env *cli.Env) error {
	loc, err := i.location()
	if err != nil {
		return config.Mistake(err)
	}
	d := i.Start("pona")
	d.Location(loc)
	d.Table("routing")
	d.List("default", i.PSAP)
	d.List("test", i.TestPSAP)
	if i.SIPListen != "" {
		d.Table("sip")
		d.Text("listen", i.SIPListen)
	}
	if err := d.Check(func(path string) error { _, err := conf.Load(path); return err }); err != nil {
		return err
	}
	w, err := i.Write("pona", d)
	if err != nil {
		return err
	}
	w.Then("Read the location above: responders are sent there when a caller has no more exact location.")
	w.ThenStart()
	w.Then("Make each relay a key: (umask 077; " + w.Command("enroll") + " MAC > relay.key)")
	w.Then("From a device on one of its ports: sos call test")
	return env.Print(w)
}
