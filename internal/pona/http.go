package pona

import (
	"cmp"
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"sync"

	"github.com/emsvc/emsvc/internal/daemon/config"
	"github.com/emsvc/emsvc/internal/daemon/task"
	"github.com/emsvc/emsvc/internal/ecrit/held"
)

const locationPath = "/location/"

// HTTPConfig is the [http] table.
type HTTPConfig struct {
	Listen Address `toml:"listen"`
	// URL is where PSAPs reach Listen, if that is not its own address.
	URL         string    `toml:"url"`
	Certificate string    `toml:"certificate"`
	Key         string    `toml:"key"`
	Trusted     []Network `toml:"trusted"`
	// AlertTokenFile holds what a sender of alerts must show.
	AlertTokenFile string `toml:"alert_token_file"`
}

// Network is a prefix, or one address.
type Network struct{ netip.Prefix }

// UnmarshalText implements [encoding.TextUnmarshaler].
func (n *Network) UnmarshalText(text []byte) error {
	if address, err := netip.ParseAddr(string(text)); err == nil {
		n.Prefix = netip.PrefixFrom(address, address.BitLen())
	} else if n.Prefix, err = netip.ParsePrefix(string(text)); err != nil {
		return fmt.Errorf("%q is not a network such as \"192.0.2.0/24\"", text)
	}
	return nil
}

func (c *Config) checkHTTP() error {
	h, key := &c.HTTP, config.Key{"http"}
	h.Certificate, h.Key, h.URL = c.file.Resolve(h.Certificate), c.file.Resolve(h.Key), strings.TrimRight(h.URL, "/")
	base, err := url.Parse(h.URL)
	switch {
	case c.file.Has("http") && !h.Listen.IsValid():
		return c.file.Errorf(key.In("listen"), "is missing")
	case h.Key != "" && h.Certificate == "":
		return c.file.Errorf(key.In("key"), "needs a certificate")
	case h.URL != "" && (err != nil || base.Scheme != "http" && base.Scheme != "https" || base.Host == "" || strings.ContainsAny(h.URL, "<>\", ?#")):
		return c.file.Errorf(key.In("url"), "%q is not a URL such as \"https://pona.example.org\"", h.URL)
	}
	return nil
}

// httpTasks returns the listener's task, if there is one. While it is down, calls go without an HTTP location URI.
func (p *PONA) httpTasks() []task.Task {
	c := p.config.Load().HTTP
	if !c.Listen.IsValid() {
		return nil
	}
	p.http.Address, p.http.Listen, p.http.Log = c.Listen.AddrPort, p.platform.Listen, p.log
	if c.Certificate != "" {
		p.http.Certificate = func() *tls.Certificate { return p.config.Load().Secrets.HTTPCertificate }
	}
	return []task.Task{{Name: "location server", CallsReady: true, Run: func(ctx context.Context) error {
		if err := p.http.Run(ctx, p.httpRoutes()); err != nil {
			return fmt.Errorf("locations are not served over HTTP: %w", err)
		}
		return nil
	}}}
}

func (p *PONA) httpRoutes() http.Handler {
	dereference := func(w http.ResponseWriter, r *http.Request) {
		target, found := p.byLocationToken(r.PathValue("token"), reachedAt(r))
		if found {
			p.health.count(dereferenced)
		}
		held.Dereference(w, r, target, found)
	}
	mux := http.NewServeMux()
	mux.HandleFunc("GET "+locationPath+"{token}", dereference)
	mux.HandleFunc("POST "+locationPath+"{token}", dereference)
	mux.HandleFunc("POST /held", p.trusting(func(w http.ResponseWriter, r *http.Request, asker netip.Addr) {
		held.Query(w, r, asker, func(who held.Identity) (held.Target, bool) { return p.byIdentity(who, reachedAt(r)) })
	}))
	p.routeAlerts(mux)
	var lost lostServer
	mux.HandleFunc("POST /lost", p.trusting(func(w http.ResponseWriter, r *http.Request, _ netip.Addr) { lost.of(p.atlas.Load()).ServeHTTP(w, r) }))
	return mux
}

// lostServer keeps a handler for as long as its atlas, since making one reads every boundary.
type lostServer struct {
	mu      sync.Mutex
	atlas   *atlas
	handler http.Handler
}

func (s *lostServer) of(a *atlas) http.Handler {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.atlas != a {
		s.atlas, s.handler = a, a.router.Handler(cmp.Or(a.config.Provider.Domain, "emsvc.invalid"), urisOf(a.config.routes))
	}
	return s.handler
}

// reachedAt returns the address of ours that a request came to.
func reachedAt(r *http.Request) netip.Addr {
	return r.Context().Value(http.LocalAddrContextKey).(*net.TCPAddr).AddrPort().Addr().Unmap().WithZone("")
}

func (p *PONA) trusting(serve func(http.ResponseWriter, *http.Request, netip.Addr)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		from, _ := netip.ParseAddrPort(r.RemoteAddr) // never a header, which anybody could write
		asker := from.Addr().Unmap().WithZone("")
		if !slices.ContainsFunc(p.config.Load().HTTP.Trusted, func(n Network) bool { return n.Contains(asker) }) {
			p.health.count(untrusted)
			http.Error(w, "this address is not among http.trusted", http.StatusForbidden)
			return
		}
		serve(w, r, asker)
	}
}

// locationURL is empty if there is none. A listener on every address takes the one that the PSAP knows us by.
func (p *PONA) locationURL(known netip.Addr, token string) string {
	return p.urlOf(known, locationPath+token)
}

// urlOf is empty if there is no listener, or no telling how it is reached.
func (p *PONA) urlOf(known netip.Addr, path string) string {
	c, at := p.config.Load().HTTP, p.http.Listening()
	if at.Addr().IsUnspecified() {
		at = netip.AddrPortFrom(known, at.Port())
	}
	scheme := map[bool]string{true: "http://", false: "https://"}[c.Certificate == ""]
	if !at.IsValid() || c.URL == "" && at.Addr().IsUnspecified() {
		return ""
	}
	return cmp.Or(c.URL, scheme+at.String()) + path
}
