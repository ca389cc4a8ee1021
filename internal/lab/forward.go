package lab

import (
	"io"
	"net"
)

// ConsoleAddress is where a PONA's console is by default, on its own host.
const ConsoleAddress = "127.0.0.1:8081"

// Dial makes a TCP connection from the host. Unlike the site's methods, it may be called from any goroutine.
func (h *Host) Dial(address string) (conn net.Conn, err error) {
	err = h.Do(func() (err error) {
		conn, err = net.DialTimeout("tcp", address, waitTimeout)
		return err
	})
	return conn, err
}

// forward makes an address on the host's loopback reachable on the machine's, and returns where: the same, unless that is taken.
func (h *Host) forward(address string) net.Addr {
	listener, err := net.Listen("tcp", address)
	if err != nil {
		listener = must(net.Listen("tcp", "127.0.0.1:0"))
	}
	ended := make(chan struct{})
	h.site.Defer(func() {
		_ = listener.Close() // nothing is lost with it
		<-ended              // before the namespace goes
	})
	go func() {
		defer close(ended)
		for outer, err := listener.Accept(); err == nil; outer, err = listener.Accept() {
			if inner, err := h.Dial(address); err != nil {
				_ = outer.Close() // as if it had been refused
			} else {
				go copyAndClose(inner, outer)
				go copyAndClose(outer, inner)
			}
		}
	}()
	return listener.Addr()
}

func copyAndClose(to, from net.Conn) {
	defer to.Close()
	_, _ = io.Copy(to, from) // either end has gone
}
