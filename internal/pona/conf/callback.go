package conf

import (
	"errors"
	"time"

	"github.com/emsvc/emsvc/internal/daemon/config"
	"github.com/emsvc/emsvc/internal/pona/binding"
	"github.com/emsvc/emsvc/sip"
)

const (
	defaultWindow = 3 * time.Hour
	minWindow     = 30 * time.Minute // RFC 6881 SP-35
	maxWindow     = 7 * 24 * time.Hour
	maxNumbers    = 10_000

	defaultPageFor         = 30 * time.Second
	minPageFor, maxPageFor = time.Second, 5 * time.Minute
)

// Callback is the [callback] table.
type Callback struct {
	Window  time.Duration `toml:"window"`
	PageFor time.Duration `toml:"page_for"`
	// Numbers are assigned to callers whose location has none of its own.
	Numbers []string `toml:"numbers"`
	// Trunks may call back by number, besides the servers of carriers' routes.
	Trunks []Network `toml:"trunks"`
	// Domain is a DNS name that leads to any of the site's PONAs.
	Domain string `toml:"domain"`
}

func (c Callback) check(file config.File) error {
	var problems []error
	key := config.Key{"callback"}
	if c.Window < minWindow || c.Window > maxWindow {
		problems = append(problems, file.Errorf(key.In("window"), "must be from 30m to 168h"))
	}
	if c.PageFor < minPageFor || c.PageFor > maxPageFor {
		problems = append(problems, file.Errorf(key.In("page_for"), "must be from 1s to 5m"))
	}
	if _, err := (sip.Provider{Domain: c.Domain}).Check(); err != nil {
		problems = append(problems, file.Errorf(key.In("domain"), "%w", err))
	}
	return errors.Join(append(problems, c.checkNumbers(file, key.In("numbers")))...)
}

func (c Callback) checkNumbers(file config.File, key config.Key) error {
	seen := map[string]bool{}
	for _, number := range c.Numbers {
		switch digits := binding.SignificantDigits(number); {
		case len(seen) == maxNumbers:
			return file.Errorf(key, "has more than %d numbers", maxNumbers)
		case digits == "":
			return file.Errorf(key, "%q is not a telephone number such as \"+13035550100\"", number)
		case seen[digits]:
			return file.Errorf(key, "has %q twice", number)
		default:
			seen[digits] = true
		}
	}
	return nil
}
