// Package directory builds what a site advertises to terminals: its emergency numbers, its table of services and their
// URIs, and the public credentials for emergency network access.
package directory

import (
	"cmp"
	"errors"
	"maps"
	"slices"
	"strings"

	"github.com/emsvc/emsvc/internal/daemon/config"
	"github.com/emsvc/emsvc/internal/ecrit/dialplan"
	"github.com/emsvc/emsvc/internal/ecrit/serviceurn"
	"github.com/emsvc/emsvc/internal/wifi/anqp"
)

const (
	// maxPerService limits the numbers of one service, since some countries give a service a hundred numbers.
	maxPerService = 8
	maxNumbers    = 32
)

var eapMethods = []string{"PWD", "PEAP", "TTLS"}

// Config is a PONA's [advertise] table.
type Config struct {
	// Numbers replace the country's emergency numbers.
	Numbers []string `toml:"numbers"`
	// Services gives the URIs for a service label. They replace the URIs that follow from the numbers and the routing.
	Services  map[string][]string `toml:"services"`
	Realm     string              `toml:"realm"`
	User      string              `toml:"user"`
	EAPMethod string              `toml:"eap_method"`
	Password  string              `toml:"password"`
}

// Own is a service that the site provides itself, such as a security desk.
type Own struct {
	Label         string
	Numbers, URIs []string
}

func label(name string) (string, bool) {
	urn, ok := serviceurn.Parse(name)
	if !ok {
		urn, ok = serviceurn.Parse("sos." + name)
	}
	return serviceurn.Label(urn), ok
}

// Check reports the mistakes in the table.
func (c Config) Check(file config.File) error {
	var problems []error
	table := config.Key{"advertise"}
	reportIf := func(is bool, key config.Key, problem string) {
		if is {
			problems = append(problems, file.Errorf(key, "%s", problem))
		}
	}
	checkFits := func(key config.Key, info anqp.Info, id anqp.ID) {
		if _, err := info.Encode(id, anqp.DefaultTableID); err != nil {
			reportIf(true, key, err.Error())
		}
	}
	notDigits := func(number string) bool {
		return number == "" || len(number) > 32 || strings.Trim(number, "0123456789") != ""
	}
	reportIf(len(c.Numbers) > maxNumbers || slices.ContainsFunc(c.Numbers, notDigits), table.In("numbers"), "must be at most 32 numbers, each of 1 to 32 digits")
	reportIf(strings.ContainsAny(c.Realm, "@ "), table.In("realm"), `must be a domain, such as "sos.example.org"`)
	reportIf(strings.ContainsAny(c.User, "@ "), table.In("user"), "must be the part before the @")
	reportIf(c.Realm == "" && c.User+c.Password != "", table.In("realm"), "is missing, and the emergency NAI needs it")
	reportIf(c.Password == "" && c.EAPMethod != "", table.In("password"), "is missing")
	reportIf(!slices.Contains(eapMethods, c.method()), table.In("eap_method"), "must be one of "+strings.Join(eapMethods, ", "))
	checkFits(table.In("realm"), c.identity(), anqp.EmergencyNAI)
	checkFits(table.In("password"), c.identity(), anqp.DefaultTableID+1)
	var services []anqp.Service
	for _, name := range slices.Sorted(maps.Keys(c.Services)) {
		label, ok := label(name)
		reportIf(!ok, table.In("services", name), `must be a service, such as "sos.fire"`)
		services = append(services, anqp.Service{Label: label, URIs: c.Services[name]})
	}
	checkFits(table.In("services"), anqp.Info{Services: services}, anqp.DefaultTableID)
	return errors.Join(problems...)
}

func (c Config) method() string { return strings.ToUpper(cmp.Or(c.EAPMethod, eapMethods[0])) }

func (c Config) identity() (info anqp.Info) {
	if c.Realm != "" {
		info.NAI = cmp.Or(c.User, "emergency") + "@" + c.Realm
	}
	if c.Password != "" {
		info.Credentials = anqp.Credentials{Method: c.method(), Password: c.Password}
	}
	return info
}

// Public returns the public credentials, or nothing if there is no password.
func (c Config) Public() (identity, password string) {
	if c.Password == "" {
		return "", ""
	}
	return c.identity().NAI, c.Password
}

// Info returns what to advertise in a country, and the labels that do not fit in the service table.
func (c Config) Info(country string, own []Own) (info anqp.Info, leftOut []string) {
	info = c.identity()
	uris := map[string][]string{}
	number := func(label, digits string) {
		if len(uris[label]) < maxPerService && len(info.Numbers) < maxNumbers && !slices.Contains(info.Numbers, digits) {
			info.Numbers = append(info.Numbers, digits)
			uris[label] = append(uris[label], "tel:"+digits)
		}
	}
	for _, n := range c.public(country, own) {
		number(n.Label, n.Digits)
	}
	for _, service := range own {
		for _, digits := range service.Numbers {
			number(service.Label, digits)
		}
		uris[service.Label] = append(uris[service.Label], slices.DeleteFunc(slices.Clone(service.URIs), isPrivate)...)
	}
	for name, given := range c.Services {
		label, _ := label(name)
		uris[label] = given
	}
	for _, label := range slices.Sorted(maps.Keys(uris)) {
		more := anqp.Info{Services: append(info.Services, anqp.Service{Label: label, URIs: uris[label]})}
		if _, err := more.Encode(anqp.DefaultTableID, anqp.DefaultTableID); err != nil {
			leftOut = append(leftOut, label)
		} else {
			info.Services = more.Services
		}
	}
	return info, leftOut
}

// public returns the numbers to advertise that reach a PSAP, and not one of the site's own services.
func (c Config) public(country string, own []Own) (numbers []dialplan.Number) {
	if len(c.Numbers) == 0 {
		return dialplan.Local(country)
	}
	for _, digits := range c.Numbers {
		if !slices.ContainsFunc(own, func(o Own) bool { return slices.Contains(o.Numbers, digits) }) {
			urn, _ := dialplan.Service(digits, country)
			numbers = append(numbers, dialplan.Number{Digits: digits, Label: serviceurn.Label(urn)})
		}
	}
	return numbers
}

// isPrivate reports whether a routing entry must not be advertised: it is a route's name, or a URI with a password.
func isPrivate(entry string) bool {
	_, rest, isURI := strings.Cut(entry, ":")
	user, _, hasUser := strings.Cut(rest, "@")
	return !isURI || hasUser && strings.Contains(user, ":")
}
