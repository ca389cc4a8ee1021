package psaproute

import (
	"errors"
	"maps"
	"net/url"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/emsvc/emsvc/internal/daemon/config"
	"github.com/emsvc/emsvc/internal/ecrit/dialplan"
	"github.com/emsvc/emsvc/internal/ecrit/serviceurn"
	"github.com/emsvc/emsvc/location"
)

// Config is the part of the [routing] table that chooses among PSAPs.
type Config struct {
	Boundaries []string `toml:"boundaries"`
	// LoST are the URLs of servers, tried in order after those found under LoSTDomain.
	LoST       []string `toml:"lost"`
	LoSTDomain string   `toml:"lost_domain"`
	// LoSTServices are the services that are prefetched in addition to sos. Nil means police, fire and ambulance.
	LoSTServices []string           `toml:"lost_services"`
	LoSTCA       string             `toml:"lost_ca"`
	LoSTTLSOnly  bool               `toml:"lost_tls_only"`
	Rules        []Rule             `toml:"rule"`
	Services     map[string]Service `toml:"service"`
}

// Rule is a [[routing.rule]] table. It gives the PSAP for every address that has all of the rule's civic elements.
type Rule struct {
	location.Civic
	Service     string   `toml:"service"`
	URIs        []string `toml:"uris"`
	DisplayName string   `toml:"display_name"`
}

// Service is a [routing.service.NAME] table. It defines a service of the site's own, which has the same URIs at every location.
type Service struct {
	Numbers     []string `toml:"numbers"`
	URIs        []string `toml:"uris"`
	DisplayName string   `toml:"display_name"`
}

var table = config.Key{"routing"}

// Check reports mistakes in the configuration, and resolves relative paths. It reads no files.
func (c *Config) Check(file config.File) error {
	for i, path := range c.Boundaries {
		c.Boundaries[i] = file.Resolve(path)
	}
	c.LoSTCA = file.Resolve(c.LoSTCA)
	return errors.Join(c.checkLoST(file), c.checkRules(file), c.checkServices(file))
}

// URIs returns the URIs and route names that rules and services give, each once.
func (c *Config) URIs() (uris []string) {
	for _, rule := range c.Rules {
		uris = append(uris, rule.URIs...)
	}
	for _, service := range c.Services {
		uris = append(uris, service.URIs...)
	}
	slices.Sort(uris)
	return slices.Compact(uris)
}

// parseConfiguredService returns the URN for a service name in the configuration. The name may be short, as in "fire",
// and an empty name means sos.
func parseConfiguredService(name string) (urn string, ok bool) {
	if name == "" {
		return serviceurn.SOS, true
	}
	if parsed, ok := serviceurn.Parse(name); ok {
		return parsed, true
	}
	return serviceurn.Parse("sos." + name)
}

// offered reports whether a caller can ask for the service at all.
func (c *Config) offered(name string) bool {
	urn, _ := parseConfiguredService(name)
	return slices.ContainsFunc(slices.AppendSeq(dialplan.Services(), maps.Keys(c.Services)), func(other string) bool {
		known, ok := parseConfiguredService(other)
		return ok && known == urn
	})
}

func (c *Config) checkLoST(file config.File) error {
	for _, server := range c.LoST {
		if u, err := url.Parse(server); err != nil || u.Scheme != "https" && u.Scheme != "http" || u.Hostname() == "" {
			return file.Errorf(table.In("lost"), "%q is not a URL, such as \"https://lost.example.org/lost\"", server)
		} else if c.LoSTTLSOnly && u.Scheme == "http" {
			return file.Errorf(table.In("lost"), "%s is not https, which lost_tls_only demands", u.Redacted())
		}
	}
	if _, ok := dns.IsDomainName(c.LoSTDomain); c.LoSTDomain != "" && (!ok || strings.ContainsAny(c.LoSTDomain, ":/ ")) {
		return file.Errorf(table.In("lost_domain"), "%q is not a domain name; a URL goes in lost", c.LoSTDomain)
	}
	for _, name := range c.LoSTServices {
		if !c.offered(name) {
			return file.Errorf(table.In("lost_services"), "%q is not one of %s", name, strings.Join(dialplan.Services(), ", "))
		}
	}
	return nil
}

func (c *Config) checkRules(file config.File) error {
	var problems []error
	for i, rule := range c.Rules {
		var problem string
		switch err := (location.Location{Civic: rule.Civic}).Check(); {
		case err != nil:
			problem = err.Error()
		case rule.Civic == location.Civic{}:
			problem = "names no part of an address, such as city or postal_code"
		case len(rule.URIs) == 0:
			problem = `has no uris, as in uris = ["sip:psap@192.0.2.1"]`
		case !c.offered(rule.Service):
			problem = "its service is neither a [routing.service.NAME] nor one of " + strings.Join(dialplan.Services(), ", ")
		default:
			continue
		}
		problems = append(problems, file.Errorf(table.In("rule"), "number %d: %s", i+1, problem))
	}
	return errors.Join(problems...)
}

func (c *Config) checkServices(file config.File) error {
	var problems []error
	owners := map[string]string{} // This gives the name of the service that has each URN and each number.
	for _, name := range slices.Sorted(maps.Keys(c.Services)) {
		key, service := table.In("service", name), c.Services[name]
		urn, ok := parseConfiguredService(name)
		switch {
		case !ok || urn == serviceurn.SOS:
			problems = append(problems, file.Errorf(key, "must be named for a sub-service, in letters, digits and hyphens, such as enterprise-security"))
		case owners[urn] != "":
			problems = append(problems, file.Errorf(key, "is another name for %s", owners[urn]))
		default:
			owners[urn] = name
			if len(service.URIs) == 0 && !file.Has(key.In("uris")...) && file.Parsed() {
				problems = append(problems, file.Errorf(key.In("uris"), "is missing; write uris = [] if rules or boundaries give them"))
			}
		}
		for _, number := range service.Numbers {
			switch _, public := dialplan.Service(number, ""); {
			case number == "" || len(number) > 32 || strings.Trim(number, "0123456789") != "":
				problems = append(problems, file.Errorf(key.In("numbers"), "%q must be 1 to 32 digits", number))
			case public:
				problems = append(problems, file.Errorf(key.In("numbers"), "%s is a public emergency number in some country, so whoever dials it must reach the PSAP", number))
			case owners[number] != "":
				problems = append(problems, file.Errorf(key.In("numbers"), "%s is a number of %s too", number, owners[number]))
			}
			owners[number] = name
		}
	}
	return errors.Join(problems...)
}
