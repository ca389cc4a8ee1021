package psap

import (
	"errors"
	"net"
	"net/netip"
	"os"

	"github.com/emiago/sipgo/sip"
	"golang.org/x/sys/unix"
)

// tcpUserTimeout is how many milliseconds a connection waits for a host that does not answer.
const tcpUserTimeout = 3000

// dial starts to connect to a URI whose host is an IPv4 address. It does not wait for the connection; the first write does. The
// namespace runs one function at a time, so waiting there would delay every other call.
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
