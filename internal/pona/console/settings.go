package console

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"slices"
	"strings"

	"github.com/emsvc/emsvc/internal/daemon/config"
)

// Settings are the console's part of the [console] table.
type Settings struct {
	// Hosts are the names that browsers may use, beside addresses and localhost.
	Hosts []string `toml:"hosts"`
	// Tiles is a URL with {z}, {x} and {y}, and TilesCredit is what their maker wants shown.
	Tiles       string `toml:"tiles"`
	TilesCredit string `toml:"tiles_credit"`
}

var (
	hostName = regexp.MustCompile(`^[A-Za-z0-9_.-]+$`)
	// tileOrigin admits only what a Content-Security-Policy can name.
	tileOrigin = regexp.MustCompile(`^https?://[A-Za-z0-9.-]+(:[0-9]+)?/`)
)

// Check finds mistakes.
func (s Settings) Check(file config.File) error {
	var problems []error
	for _, host := range s.Hosts {
		if !hostName.MatchString(host) {
			problems = append(problems, file.Errorf(config.Key{"console", "hosts"}, "%q is not a name such as \"pona.example.org\", without scheme or port", host))
		}
	}
	lacks := func(part string) bool { return !strings.Contains(s.Tiles, part) }
	if s.Tiles != "" && (!tileOrigin.MatchString(s.Tiles) || lacks("{z}") || lacks("{x}") || lacks("{y}")) {
		problems = append(problems, file.Errorf(config.Key{"console", "tiles"}, "%q is not a URL such as \"https://tiles.example.org/{z}/{x}/{y}.png\"", s.Tiles))
	}
	return errors.Join(problems...)
}

// answersTo refuses the names that a stranger could point at our address (DNS rebinding).
func (s Settings) answersTo(authority string) bool {
	host, _, err := net.SplitHostPort(authority)
	if err != nil {
		host = strings.Trim(authority, "[]")
	}
	is := func(name string) bool {
		return strings.EqualFold(strings.TrimSuffix(name, "."), strings.TrimSuffix(host, "."))
	}
	_, notAddress := netip.ParseAddr(host)
	return notAddress == nil || is("localhost") || slices.ContainsFunc(s.Hosts, is)
}

// policy lets a page load only our own files and the tiles, and make no markup from a string.
func (s Settings) policy() string {
	return fmt.Sprintf("default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src %s; "+
		"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'",
		strings.TrimSpace("'self' "+tileOrigin.FindString(s.Tiles)))
}
