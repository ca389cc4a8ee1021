// Package dscp marks a socket's packets for the network's priority queues (RFC 2474).
package dscp

import (
	"syscall"

	"golang.org/x/sys/unix"
)

// Code is a code point, from 0 to [Max].
type Code uint8

// The code points that RFC 4594 recommends.
const (
	Signalling Code = 40 // CS5
	Voice      Code = 46 // EF
	Max        Code = 63
)

// Control marks a new socket. It fits the Control field of [net.Dialer] and [net.ListenConfig].
func (c Code) Control(_, _ string, conn syscall.RawConn) error { return conn.Control(c.Mark) }

// Mark marks what a socket sends.
func (c Code) Mark(fd uintptr) {
	// Errors are ignored: a socket may support only one address family, and unmarked packets are still delivered.
	_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_IP, unix.IP_TOS, int(c)<<2)
	_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_IPV6, unix.IPV6_TCLASS, int(c)<<2)
}
