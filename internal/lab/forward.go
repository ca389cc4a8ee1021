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

// forward forwards an address on the machine's loopback to the same address on the host's. If the machine's port is in use, it takes
// a free one. It returns the address at which it listens.
func (h *Host) forward(address string) net.Addr {
	listener, err := net.Listen("tcp", address)
	if err != nil {
		listener = must(net.Listen("tcp", "127.0.0.1:0"))
	}
	ended := make(chan struct{})
	h.site.Defer(func() {
		_ = listener.Close() // A listener has nothing to flush.
		<-ended              // The goroutine must end before the namespace does.
	})
	go func() {
		defer close(ended)
		for outer, err := listener.Accept(); err == nil; outer, err = listener.Accept() {
			if inner, err := h.Dial(address); err != nil {
				_ = outer.Close() // The client sees this as a refusal.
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
	_, _ = io.Copy(to, from) // An error means that one end has closed.
}
