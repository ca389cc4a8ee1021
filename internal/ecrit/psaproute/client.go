package psaproute

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net"
	"net/http"
	"time"

	"github.com/emsvc/emsvc/internal/daemon/config"
	"github.com/emsvc/emsvc/internal/ecrit/lost"
	"github.com/emsvc/emsvc/internal/util/textfile"
	"github.com/emsvc/emsvc/internal/voip/sipdns"
)

const (
	maxPEM      = 4 << 20
	dialTimeout = 2 * time.Second // This applies to each of a server's addresses.
)

// readRoots reads routing.lost_ca. It returns nil, which means the system's roots, if there is no such setting.
// After an error the pool is empty, so that no server is trusted.
func readRoots(path string) (*x509.CertPool, error) {
	if path == "" {
		return nil, nil
	}
	roots := x509.NewCertPool()
	text, err := textfile.Read(path, maxPEM)
	if err != nil {
		return roots, config.Mistake(fmt.Errorf("routing.lost_ca: %w", err))
	}
	found := roots.AppendCertsFromPEM(text)
	if !found {
		return roots, config.Mistake(fmt.Errorf("routing.lost_ca: %s holds no PEM certificate", path))
	}
	return roots, nil
}

// newClient returns a LoST client that uses the same DNS servers as SIP, and no HTTP proxy.
func newClient(c Config, o Options, roots *x509.CertPool) *lost.Client {
	trust := &tls.Config{MinVersion: tls.VersionTLS12, RootCAs: roots}
	resolver := &sipdns.Resolver{Servers: o.DNS}
	dial := func(ctx context.Context, network, address string) (conn net.Conn, err error) {
		host, port, err := net.SplitHostPort(address)
		if err != nil {
			return nil, err
		}
		addresses, err := resolver.Addresses(ctx, host)
		for _, ip := range addresses {
			conn, err = (&net.Dialer{Timeout: dialTimeout}).DialContext(ctx, network, net.JoinHostPort(ip.String(), port))
			if err == nil {
				break
			}
		}
		return conn, err
	}
	return &lost.Client{
		Domain: c.LoSTDomain, Servers: c.LoST, TLSOnly: c.LoSTTLSOnly,
		Discover: func(ctx context.Context, domain string) ([]string, error) { return resolver.URIs(ctx, domain, "LoST") },
		HTTP: &http.Client{
			Transport: &http.Transport{DialContext: dial, TLSClientConfig: trust, TLSHandshakeTimeout: 2 * dialTimeout, IdleConnTimeout: time.Minute},
			// LoST has redirects of its own, and those of HTTP could lead away from TLS.
			CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
		},
	}
}
