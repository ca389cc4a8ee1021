// Package httpserver runs an HTTP listener as an optional task, with the limits that all of the PONA's listeners share.
package httpserver

import (
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"sync/atomic"
	"time"

	"golang.org/x/net/netutil"

	"github.com/emsvc/emsvc/internal/daemon/task"
)

const (
	maxConnections = 512
	maxHeaderBytes = 16 << 10
	timeout        = 10 * time.Second
	// certificatePoll is how often a server without a certificate looks whether a reload has brought one.
	certificatePoll = 250 * time.Millisecond
)

// ListenFunc opens a listener. It is [net.Listen], except in tests.
type ListenFunc func(network, address string) (net.Listener, error)

// Server is one listener. Set its fields before Run.
type Server struct {
	Address netip.AddrPort
	Listen  ListenFunc
	// Certificate is nil for plain HTTP. Otherwise it is asked at each handshake, so that a renewed certificate
	// is used. It returns nil while the file cannot be read, and the server then does not listen at all.
	Certificate func() *tls.Certificate
	// HTTP2 offers HTTP/2 over TLS.
	HTTP2 bool
	// OnListen, if set, is called each time that the server has begun to listen.
	OnListen func()
	Log      *slog.Logger

	listening atomic.Pointer[netip.AddrPort]
}

// Listening returns the address that is being served, or the zero value while there is none.
func (s *Server) Listening() netip.AddrPort {
	if at := s.listening.Load(); at != nil {
		return *at
	}
	return netip.AddrPort{}
}

// Run serves until ctx ends. It calls [task.Ready].
func (s *Server) Run(ctx context.Context, handler http.Handler) error {
	if !s.awaitCertificate(ctx) {
		return nil
	}
	listener, err := s.Listen("tcp", s.Address.String())
	if err != nil {
		return err
	}
	defer listener.Close()
	// A port that the kernel has chosen is kept for a restart, since it may have been given out in URLs.
	s.Address = netip.AddrPortFrom(s.Address.Addr(), listener.Addr().(*net.TCPAddr).AddrPort().Port())
	s.listening.Store(new(s.Address))
	defer s.listening.Store(nil)
	if s.OnListen != nil {
		s.OnListen()
	}
	task.Ready(ctx)

	server := &http.Server{
		Handler:        handler,
		ReadTimeout:    timeout,
		WriteTimeout:   timeout,
		IdleTimeout:    timeout,
		MaxHeaderBytes: maxHeaderBytes,
		ErrorLog:       slog.NewLogLogger(s.Log.Handler(), slog.LevelDebug),
	}
	defer server.Close()
	stop := context.AfterFunc(ctx, func() { _ = server.Close() }) // An error only says that it was closed already.
	defer stop()
	err = s.serve(server, netutil.LimitListener(listener, maxConnections))
	if errors.Is(err, http.ErrServerClosed) {
		return nil
	}
	return err
}

// awaitCertificate reports whether the server can start. The alarm about the file is raised where the file is read.
func (s *Server) awaitCertificate(ctx context.Context) bool {
	for s.Certificate != nil && s.Certificate() == nil {
		task.Ready(ctx)
		select {
		case <-ctx.Done():
			return false
		case <-time.After(certificatePoll):
		}
	}
	return true
}

func (s *Server) serve(server *http.Server, listener net.Listener) error {
	if s.Certificate == nil {
		return server.Serve(listener)
	}
	settings := &tls.Config{
		MinVersion:     tls.VersionTLS12,
		GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return s.Certificate(), nil },
	}
	if !s.HTTP2 {
		return server.Serve(tls.NewListener(listener, settings))
	}
	server.TLSConfig = settings
	return server.ServeTLS(listener, "", "")
}
