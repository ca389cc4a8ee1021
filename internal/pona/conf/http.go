package conf

import (
	"errors"
	"fmt"
	"net/netip"
	"net/url"
	"strings"

	"github.com/emsvc/emsvc/internal/daemon/config"
	"github.com/emsvc/emsvc/internal/pona/console"
)

var defaultConsole = netip.MustParseAddrPort("127.0.0.1:8081")

// HTTP is the [http] table, which is the listener for other systems.
type HTTP struct {
	Listen config.Address `toml:"listen"`
	// URL is where PSAPs reach Listen, if that is not its own address.
	URL         string    `toml:"url"`
	Certificate string    `toml:"certificate"`
	Key         string    `toml:"key"`
	Trusted     []Network `toml:"trusted"`
	// AlertTokenFile holds what a sender of alerts must show.
	AlertTokenFile string `toml:"alert_token_file"`
}

func (h *HTTP) check(file config.File) error {
	key := config.Key{"http"}
	h.Certificate, h.Key = file.Resolve(h.Certificate), file.Resolve(h.Key)
	h.URL = strings.TrimRight(h.URL, "/")
	switch {
	case file.Has("http") && !h.Listen.IsValid():
		return file.Errorf(key.In("listen"), "is missing")
	case h.Key != "" && h.Certificate == "":
		return file.Errorf(key.In("key"), "needs a certificate")
	case h.URL != "" && (!isHTTPURL(h.URL) || strings.ContainsAny(h.URL, "<>\", ?#")):
		return file.Errorf(key.In("url"), "%q is not a URL such as \"https://pona.example.org\"", h.URL)
	}
	return nil
}

func isHTTPURL(text string) bool {
	u, err := url.Parse(text)
	return err == nil && (u.Scheme == "http" || u.Scheme == "https") && u.Host != ""
}

// Console is the [console] table, which is the listener for the operator.
type Console struct {
	Listen      config.OptionalAddress `toml:"listen"`
	Certificate string                 `toml:"certificate"`
	Key         string                 `toml:"key"`
	console.Settings
}

func (c *Console) check(file config.File) (err error) {
	c.Certificate, c.Key = file.Resolve(c.Certificate), file.Resolve(c.Key)
	if c.Key != "" && c.Certificate == "" {
		err = file.Errorf(config.Key{"console", "key"}, "needs a certificate")
	}
	return errors.Join(err, c.Check(file))
}

// URL is where a browser on this machine finds the console, or "" if the console is turned off.
func (c *Console) URL() string {
	at, scheme := c.Listen.AddrPort, "http://"
	if !at.IsValid() {
		return ""
	} else if at.Addr().IsUnspecified() {
		at = netip.AddrPortFrom(defaultConsole.Addr(), at.Port())
	}
	if c.Certificate != "" {
		scheme = "https://"
	}
	return scheme + at.String() + "/"
}

// Network is an IP prefix, or one address.
type Network struct{ netip.Prefix }

// UnmarshalText implements [encoding.TextUnmarshaler].
func (n *Network) UnmarshalText(text []byte) (err error) {
	if address, err := netip.ParseAddr(string(text)); err == nil {
		n.Prefix = netip.PrefixFrom(address, address.BitLen())
		return nil
	}
	n.Prefix, err = netip.ParsePrefix(string(text))
	if err != nil {
		return fmt.Errorf("%q is not a network such as \"192.0.2.0/24\"", text)
	}
	return nil
}

func prefixes(networks []Network) (all []netip.Prefix) {
	for _, network := range networks {
		all = append(all, network.Prefix)
	}
	return all
}
