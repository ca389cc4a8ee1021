package psap

import (
	"errors"
	"net"
	"net/netip"
	"os"

	"github.com/emiago/sipgo/sip"
	"golang.org/x/sys/unix"
)

// tcpUserTimeout is how many milliseconds a connection waits for a host that has gone.
const tcpUserTimeout = 3000

// dial starts a connection to a URI whose host is an IPv4 address, and the first write waits for it.
// Waiting in the namespace, which does one thing at a time, would hold up every other call.
func (p *PSAP) dial(target string) (net.Conn, error) {
	var uri sip.Uri
	if err := sip.ParseUri(target, &uri); err != nil {
		return nil, err
	}
	to, err := netip.ParseAddrPort(uri.HostPort())
	if err != nil || !to.Addr().Is4() {
		return nil, errors.Join(errors.New("no IPv4 address and port in "+target), err)
	}
	var fd int
	if err := p.inside(func() (err error) {
		fd, err = unix.Socket(unix.AF_INET, unix.SOCK_STREAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
		return err
	}); err != nil {
		return nil, err
	}
	socket := os.NewFile(uintptr(fd), target)
	defer socket.Close()
	if err := unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, tcpUserTimeout); err != nil {
		return nil, err
	}
	if err := unix.Connect(fd, &unix.SockaddrInet4{Addr: to.Addr().As4(), Port: int(to.Port())}); err != nil && !errors.Is(err, unix.EINPROGRESS) {
		return nil, err
	}
	conn, err := net.FileConn(socket)
	if err == nil {
		go p.serve(conn)
	}
	return conn, err
}
