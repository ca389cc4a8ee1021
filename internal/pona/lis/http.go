package lis

import (
	"cmp"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"sync"

	"github.com/emsvc/emsvc/internal/ecrit/held"
	"github.com/emsvc/emsvc/internal/pona/health"
	"github.com/emsvc/emsvc/internal/pona/locator"
)

const locationPath = "/location/"

// AddRoutes adds the server's HTTP routes.
func (s *Server) AddRoutes(mux *http.ServeMux) {
	mux.HandleFunc("GET "+locationPath+"{token}", s.serveLocationURI)
	mux.HandleFunc("POST "+locationPath+"{token}", s.serveLocationURI)
	mux.HandleFunc("POST /held", s.onlyTrusted(s.serveHELD))
	mux.HandleFunc("POST /lost", s.onlyTrusted(s.serveLoST))
}

func (s *Server) serveLocationURI(w http.ResponseWriter, r *http.Request) {
	target, found := s.byLocationToken(r.PathValue("token"), localAddress(r))
	if found {
		s.Health.Count(health.LocationServed)
	}
	held.Dereference(w, r, target, found)
}

func (s *Server) serveHELD(w http.ResponseWriter, r *http.Request) {
	held.Query(w, r, clientAddress(r), func(who held.Identity) (held.Target, bool) { return s.byIdentity(who, localAddress(r)) })
}

func (s *Server) serveLoST(w http.ResponseWriter, r *http.Request) {
	s.lost.forSnapshot(s.Locator.Snapshot(), s.Settings().Provider.Domain).ServeHTTP(w, r)
}

func (s *Server) onlyTrusted(serve http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		client := clientAddress(r)
		if !slices.ContainsFunc(s.Settings().Trusted, func(network netip.Prefix) bool { return network.Contains(client) }) {
			s.Health.Count(health.HTTPRefused)
			http.Error(w, "this address is not among http.trusted", http.StatusForbidden)
			return
		}
		serve(w, r)
	}
}

// clientAddress is that of the TCP connection. It never comes from a header, which anybody could write.
func clientAddress(r *http.Request) netip.Addr {
	from, _ := netip.ParseAddrPort(r.RemoteAddr) // Package http has written it.
	return from.Addr().Unmap().WithZone("")
}

// localAddress returns the PONA's address that a request came to.
func localAddress(r *http.Request) netip.Addr {
	return r.Context().Value(http.LocalAddrContextKey).(*net.TCPAddr).AddrPort().Addr().Unmap().WithZone("")
}

// LocationURL returns a caller's HTTP location URI, or "" if there is none.
func (s *Server) LocationURL(local netip.Addr, locationToken string) string {
	return s.URL(local, locationPath+locationToken)
}

// URL returns the URL of a path on the listener. A listener on every address uses local, the address by which the client
// knows the PONA. The result is "" if nothing listens, or if there is no telling how the listener is reached.
func (s *Server) URL(local netip.Addr, path string) string {
	settings, at := s.Settings(), s.Listening()
	if at.Addr().IsUnspecified() {
		at = netip.AddrPortFrom(local, at.Port())
	}
	if !at.IsValid() || settings.URL == "" && at.Addr().IsUnspecified() {
		return ""
	}
	scheme := "http://"
	if settings.TLS {
		scheme = "https://"
	}
	return cmp.Or(settings.URL, scheme+at.String()) + path
}

// lostHandler keeps one LoST handler for as long as its snapshot is current, because making one reads every boundary.
type lostHandler struct {
	mu       sync.Mutex
	snapshot *locator.Snapshot
	handler  http.Handler
}

func (h *lostHandler) forSnapshot(s *locator.Snapshot, domain string) http.Handler {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.snapshot != s {
		h.handler = s.Router.Handler(cmp.Or(domain, "emsvc.invalid"), locator.URIs(s.Settings.DefaultRoutes))
		h.snapshot = s
	}
	return h.handler
}
