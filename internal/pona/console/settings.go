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
	// Hosts are the host names that browsers may use, in addition to IP addresses and localhost.
	Hosts []string `toml:"hosts"`
	// Tiles is the URL of the map tiles, with {z}, {x} and {y}. TilesCredit is the attribution that their provider requires.
	Tiles       string `toml:"tiles"`
	TilesCredit string `toml:"tiles_credit"`
}

var (
	hostName = regexp.MustCompile(`^[A-Za-z0-9_.-]+$`)
	// tileOrigin matches only an origin that a Content-Security-Policy can name.
	tileOrigin = regexp.MustCompile(`^https?://[A-Za-z0-9.-]+(:[0-9]+)?/`)
)

// Check validates the settings.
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

// allowsHost reports whether a Host header is an IP address, localhost or one of Hosts. Refusing other names prevents DNS rebinding.
func (s Settings) allowsHost(authority string) bool {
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

// policy returns the Content-Security-Policy. A page may load only the console's own
// files and the map tiles, and may not turn a string into markup.
func (s Settings) policy() string {
	return fmt.Sprintf("default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src %s; "+
		"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'",
		strings.TrimSpace("'self' "+tileOrigin.FindString(s.Tiles)))
}
