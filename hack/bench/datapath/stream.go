package datapath

import (
	"errors"
	"fmt"
	"io"
	"net/netip"
	"time"

	"golang.org/x/sys/unix"
)

var (
	senderIP = netip.MustParsePrefix("192.0.2.1/24")
	sinkIP   = netip.MustParsePrefix("192.0.2.2/24")
)

// stream is both ends of a TCP connection, which one thread drives in turn.
type stream struct {
	from, to int
	buffer   [64 << 10]byte
}

func (n *line) newStream() (*stream, error) {
	err := errors.Join(n.sender.Namespace.AddAddress(n.sender.Name, senderIP), n.sink.Namespace.AddAddress(n.sink.Name, sinkIP))
	if err != nil {
		return nil, err
	}
	var (
		s        = new(stream)
		address  = &unix.SockaddrInet4{Addr: sinkIP.Addr().As4(), Port: 9}
		listener int
	)
	if err := n.sink.Namespace.Do(func() (err error) {
		listener, err = n.socket(unix.AF_INET, unix.SOCK_STREAM)
		if err != nil {
			return err
		}
		return errors.Join(unix.Bind(listener, address), unix.Listen(listener, 1))
	}); err != nil {
		return nil, fmt.Errorf("listening: %w", err)
	}
	if err := n.sender.Namespace.Do(func() (err error) {
		s.from, err = n.socket(unix.AF_INET, unix.SOCK_STREAM)
		if err != nil {
			return err
		}
		// Nagle would hold back each write's tail, and BBR would send from a timer, which the thread's clock does not count.
		return errors.Join(unix.SetsockoptInt(s.from, unix.IPPROTO_TCP, unix.TCP_NODELAY, 1),
			unix.SetsockoptString(s.from, unix.IPPROTO_TCP, unix.TCP_CONGESTION, "reno"),
			retryOnEINTR(func() error { return unix.Connect(s.from, address) }))
	}); err != nil {
		return nil, fmt.Errorf("connecting: %w", err)
	}
	if err := retryOnEINTR(func() (err error) { s.to, _, err = unix.Accept4(listener, unix.SOCK_CLOEXEC); return err }); err != nil {
		return nil, fmt.Errorf("accepting: %w", err)
	}
	n.onClose(func() { _ = unix.Close(s.to) })
	return s, nil
}

func (s *stream) carry(bytes int) error {
	for bytes > 0 {
		sent, err := unix.SendmsgN(s.from, s.buffer[:min(bytes, len(s.buffer))], nil, nil, unix.MSG_DONTWAIT)
		if err != nil {
			return fmt.Errorf("writing: %w", err)
		}
		if err := s.drain(sent); err != nil {
			return fmt.Errorf("reading: %w", err)
		}
		bytes -= sent
	}
	return nil
}

func (s *stream) drain(bytes int) error {
	for bytes > 0 {
		var got int
		if err := retryOnEINTR(func() (err error) { got, err = unix.Read(s.to, s.buffer[:]); return err }); err != nil {
			return err
		}
		if got == 0 {
			return io.ErrUnexpectedEOF
		}
		bytes -= got
	}
	return nil
}

// retryOnEINTR retries a system call that a signal interrupted. The kernel does not restart calls on a socket with a
// timeout.
func retryOnEINTR(call func() error) error {
	for deadline := time.Now().Add(waitTimeout); ; {
		if err := call(); !errors.Is(err, unix.EINTR) || time.Now().After(deadline) {
			return err
		}
	}
}
