package pona

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net/http"
	"net/netip"

	"github.com/emsvc/emsvc/internal/daemon/config"
	"github.com/emsvc/emsvc/internal/daemon/metrics"
	"github.com/emsvc/emsvc/internal/daemon/task"
	"github.com/emsvc/emsvc/internal/pona/console"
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

// consoleTasks returns the console's task, if there is one. A port that is taken is an alarm only if the operator has named it.
func (p *PONA) consoleTasks() []task.Task {
	c := p.config.Load()
	if !c.Console.Listen.IsValid() {
		return nil
	}
	p.console.Address, p.console.Listen, p.console.Log, p.console.HTTP2 = c.Console.Listen.AddrPort, p.platform.Listen, p.log, true
	if c.Console.Certificate != "" {
		p.console.Certificate = func() *tls.Certificate { return p.config.Load().Secrets.ConsoleCertificate }
	}
	return []task.Task{{Name: "console", CallsReady: true, Run: func(ctx context.Context) error {
		err := p.console.Run(ctx, p.consoleRoutes(console.New(consoleSite{p}, c.StateDir, p.log)))
		if err != nil && c.file.Has("console") {
			return fmt.Errorf("the console and its metrics are not served: %w", err)
		} else if err != nil {
			p.log.Info("the console is not served: set console.listen", "error", err)
		}
		return nil
	}}}
}
