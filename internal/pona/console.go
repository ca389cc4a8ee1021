package pona

import (
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/netip"

	"golang.org/x/net/netutil"

	"github.com/emsvc/emsvc/internal/config"
	"github.com/emsvc/emsvc/internal/console"
	"github.com/emsvc/emsvc/internal/metrics"
)

var defaultConsole = netip.MustParseAddrPort("127.0.0.1:8081")

// ConsoleConfig is the [console] table.
type ConsoleConfig struct {
	Listen      config.OptionalAddress `toml:"listen"`
	Certificate string                 `toml:"certificate"`
	Key         string                 `toml:"key"`
	console.Settings
}

func (c *ConsoleConfig) check(file config.File) (err error) {
	if c.Certificate, c.Key = file.Resolve(c.Certificate), file.Resolve(c.Key); c.Key != "" && c.Certificate == "" {
		err = file.Errorf(config.Key{"console", "key"}, "needs a certificate")
	}
	return errors.Join(err, c.Check(file))
}

// URL is where a browser on this machine finds the console, or "" if it is turned off.
func (c *ConsoleConfig) URL() string {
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

// consoleServer is the operator's listener.
type consoleServer struct {
	server  *http.Server // nil if nothing is served
	address netip.AddrPort
}

// consoleRoutes leaves /metrics and /healthz open to anybody, under any name.
func (p *PONA) consoleRoutes(web *console.Console) *http.ServeMux {
	mux := http.NewServeMux()
	mux.Handle("/", web)
	mux.HandleFunc("GET /metrics", func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", metrics.ContentType)
		_, _ = w.Write(p.metrics().Bytes()) // the client has gone
	})
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Cache-Control", "no-store")
		if err := p.Status().Health(); err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
		} else {
			fmt.Fprintln(w, "ok")
		}
	})
	return mux
}

// listenConsole lets a port that is taken stop nothing. It is an alarm only if the operator has named it.
func (p *PONA) listenConsole(c *Config) {
	if !c.Console.Listen.IsValid() {
		return
	}
	listener, err := net.Listen("tcp", c.Console.Listen.String())
	if err != nil && c.file.Has("console") {
		p.health.warn("the console and its metrics are not served: " + err.Error())
		return
	} else if err != nil {
		p.log.Info("the console is not served: set console.listen", "error", err)
		return
	}
	p.console.address = netip.AddrPortFrom(c.Console.Listen.Addr(), listener.Addr().(*net.TCPAddr).AddrPort().Port())
	web := console.New(consoleSite{p}, c.StateDir, p.log)
	server := &http.Server{
		Handler: p.consoleRoutes(web), ReadTimeout: httpPatience, WriteTimeout: httpPatience, IdleTimeout: httpPatience, MaxHeaderBytes: 16 << 10,
		ErrorLog: slog.NewLogLogger(p.log.Handler(), slog.LevelDebug),
	}
	p.console.server, listener = server, netutil.LimitListener(listener, maxHTTPConnections)
	go func() {
		if c.Console.Certificate == "" {
			_ = server.Serve(listener) // it ends with Close
			return
		}
		server.TLSConfig = &tls.Config{
			MinVersion: tls.VersionTLS12, GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) {
				return p.config.Load().Secrets.ConsoleCertificate, nil
			},
		}
		_ = server.ServeTLS(listener, "", "") // likewise
	}()
}

func (c *consoleServer) close() error {
	if c.server == nil {
		return nil
	}
	return c.server.Close()
}
