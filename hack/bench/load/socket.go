package load

import (
	"encoding/binary"
	"net"
	"runtime"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/emsvc/emsvc/internal/lab"
)

const (
	batchSize = 64
	// The ring has room for the longest frame that a terminal gets, and for 160 ms of 1,000 calls.
	slotSize, ringSlots = 1024, 8192
)

// socket is a packet socket that sends in batches, and receives through a ring that it shares with the kernel. It never
// blocks, and is not safe for concurrent use.
type socket struct {
	fd   int
	ring []byte
	next int // This is the slot of the ring to read next.

	headers [batchSize]struct { // This is struct mmsghdr, which x/sys lacks.
		unix.Msghdr
		_ uint32
	}
	vectors [batchSize]unix.Iovec
	frames  [batchSize][slotSize]byte
	queued  int
	// sending is the time spent in sendmmsg. On veth that includes the kernel's work at the far end.
	sending time.Duration
}

// egress is an interface to send from, with the Ethertype of the frames to send.
type egress = unix.RawSockaddrLinklayer

func networkOrder(n uint16) uint16 {
	return binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, n))
}

func egressAt(h *lab.Host, name string, ethertype uint16) *egress {
	var device *net.Interface
	lab.Must(h.Do(func() (err error) {
		device, err = net.InterfaceByName(name)
		return err
	}))
	return &egress{Family: unix.AF_PACKET, Protocol: networkOrder(ethertype), Ifindex: int32(device.Index)}
}

// openSocket opens a socket that receives one Ethertype on all of a host's interfaces.
func openSocket(s *lab.Site, h *lab.Host, ethertype uint16) *socket {
	k := new(socket)
	lab.Must(h.Do(func() (err error) {
		k.fd, err = unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, int(networkOrder(ethertype)))
		return err
	}))
	s.Defer(func() { _, _ = unix.Munmap(k.ring), unix.Close(k.fd) }) // A socket has nothing to flush.
	const block = 64 * slotSize
	lab.Must(unix.SetsockoptInt(k.fd, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, 64<<20))
	lab.Must(unix.SetsockoptInt(k.fd, unix.SOL_PACKET, unix.PACKET_QDISC_BYPASS, 1))
	lab.Must(unix.SetsockoptInt(k.fd, unix.SOL_PACKET, unix.PACKET_VERSION, unix.TPACKET_V2))
	lab.Must(unix.SetsockoptTpacketReq(k.fd, unix.SOL_PACKET, unix.PACKET_RX_RING,
		&unix.TpacketReq{Block_size: block, Block_nr: ringSlots * slotSize / block, Frame_size: slotSize, Frame_nr: ringSlots}))
	var err error
	k.ring, err = unix.Mmap(k.fd, 0, ringSlots*slotSize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	lab.Must(err)
	return k
}

// queue copies a frame into the batch. The batch is sent by the next flush, or as soon as it is full.
func (k *socket) queue(by *egress, frame []byte) {
	vector, buffer := &k.vectors[k.queued], &k.frames[k.queued]
	vector.Base = &buffer[0]
	vector.SetLen(copy(buffer[:], frame))
	k.headers[k.queued].Msghdr = unix.Msghdr{Name: (*byte)(unsafe.Pointer(by)), Namelen: unix.SizeofSockaddrLinklayer, Iov: vector, Iovlen: 1}
	k.queued++
	if k.queued == batchSize {
		k.flush()
	}
}

func (k *socket) flush() {
	if k.queued == 0 {
		return
	}
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	began := threadTime()
	for at := 0; at < k.queued; {
		sent, _, errno := unix.RawSyscall6(unix.SYS_SENDMMSG, uintptr(k.fd), uintptr(unsafe.Pointer(&k.headers[at])), uintptr(k.queued-at), 0, 0, 0)
		if errno != 0 {
			sent = 1 // The frame is skipped. The far end counts it as lost.
		}
		at += int(sent)
	}
	k.sending += threadTime() - began
	k.queued = 0
}

func threadTime() time.Duration {
	var t unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_THREAD_CPUTIME_ID, &t) // Every Linux has this clock.
	return time.Duration(t.Nano())
}

// drain calls take for each frame that is waiting, with the time at which the kernel received it.
func (k *socket) drain(take func(frame []byte, at time.Time)) {
	for ; ; k.next = (k.next + 1) % ringSlots {
		slot := k.ring[k.next*slotSize:][:slotSize]
		header := (*unix.Tpacket2Hdr)(unsafe.Pointer(&slot[0]))
		if atomic.LoadUint32(&header.Status)&unix.TP_STATUS_USER == 0 {
			return
		}
		take(slot[header.Mac:][:header.Snaplen], time.Unix(int64(header.Sec), int64(header.Nsec)))
		atomic.StoreUint32(&header.Status, unix.TP_STATUS_KERNEL)
	}
}
