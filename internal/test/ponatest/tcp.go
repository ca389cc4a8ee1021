package ponatest

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"sync"
)

// Client is the address that every simulated TCP connection comes from.
var Client = netip.MustParseAddrPort("192.0.2.50:40000")

// TCP is a network of in-memory connections. It is safe for concurrent use.
type TCP struct {
	mu        sync.Mutex
	listeners map[string]*listener
	dialers   map[string]func() net.Conn
	closers   []io.Closer
}

type listener struct {
	tcp      *TCP
	address  netip.AddrPort
	accepted chan net.Conn
	closed   context.Context
	close    context.CancelFunc
}

// conn is one end of a connection, with the addresses that a TCP connection would have.
type conn struct {
	net.Conn
	local, remote netip.AddrPort
}

func (c conn) LocalAddr() net.Addr  { return net.TCPAddrFromAddrPort(c.local) }
func (c conn) RemoteAddr() net.Addr { return net.TCPAddrFromAddrPort(c.remote) }

// Listen is like [net.Listen].
func (t *TCP) Listen(_, address string) (net.Listener, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.listeners[address] != nil {
		return nil, fmt.Errorf("listen tcp %s: address already in use", address)
	}
	l := &listener{tcp: t, address: netip.MustParseAddrPort(address), accepted: make(chan net.Conn)}
	l.closed, l.close = context.WithCancel(context.Background())
	if t.listeners == nil {
		t.listeners = map[string]*listener{}
	}
	t.listeners[address], t.closers = l, append(t.closers, l)
	return l, nil
}

func (l *listener) Addr() net.Addr { return net.TCPAddrFromAddrPort(l.address) }

func (l *listener) Accept() (net.Conn, error) {
	select {
	case c := <-l.accepted:
		return c, nil
	case <-l.closed.Done():
		return nil, net.ErrClosed
	}
}

func (l *listener) Close() error {
	l.close()
	l.tcp.mu.Lock()
	defer l.tcp.mu.Unlock()
	if l.tcp.listeners[l.address.String()] == l {
		delete(l.tcp.listeners, l.address.String())
	}
	return nil
}

// OnDial makes a function supply the dialling end of each connection to an address.
func (t *TCP) OnDial(address string, dial func() net.Conn) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.dialers == nil {
		t.dialers = map[string]func() net.Conn{}
	}
	t.dialers[address] = dial
}

// Dial is like [net.Dialer.DialContext].
func (t *TCP) Dial(_ context.Context, _, address string) (net.Conn, error) {
	t.mu.Lock()
	l, dial := t.listeners[address], t.dialers[address]
	t.mu.Unlock()
	refused := fmt.Errorf("dial tcp %s: connection refused", address)
	if dial != nil {
		return conn{dial(), Client, netip.MustParseAddrPort(address)}, nil
	} else if l == nil {
		return nil, refused
	}
	ours, theirs := net.Pipe()
	select {
	case l.accepted <- conn{theirs, l.address, Client}:
		return conn{ours, Client, l.address}, nil
	case <-l.closed.Done():
		return nil, refused
	}
}

func (t *TCP) close() {
	for _, c := range locked(&t.mu, func() []io.Closer { return t.closers }) {
		_ = c.Close() // It may be closed already.
	}
}

// Serve runs an HTTP server for the rest of the scenario.
func (s *Site) Serve(address string, handler http.HandlerFunc) {
	s.T.Helper()
	l, err := s.TCP.Listen("tcp", address)
	s.Check(err)
	server := &http.Server{Handler: handler}
	go func() {
		_ = server.Serve(l) // It ends when the site closes the listener.
		_ = server.Close()
	}()
}

// Fetch makes an HTTP request, and returns the status and the body. The headers are lines such as "Accept: text/xml".
func (s *Site) Fetch(method, url, body string, headers ...string) (status int, answer string) {
	s.T.Helper()
	request, err := http.NewRequest(method, url, strings.NewReader(body))
	s.Check(err)
	for _, header := range headers {
		name, value, _ := strings.Cut(header, ": ")
		request.Header.Set(name, value)
	}
	client := http.Client{Transport: &http.Transport{DialContext: s.TCP.Dial, DisableKeepAlives: true}}
	response, err := client.Do(request)
	s.Check(err)
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	s.Check(err)
	return response.StatusCode, string(text)
}
