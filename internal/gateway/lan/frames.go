package lan

import (
	"context"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/link"
	"github.com/emsvc/emsvc/internal/sys/ether"
	"github.com/emsvc/emsvc/internal/util/nowait"
)

// receiver gets the incoming frames of one connection ID. It is whoever last sent a frame with that ID.
type receiver struct {
	receive  func(ifindex int, f ether.Frame)
	lastSent time.Time
}

// Send sends a frame, and passes the frames that answer it to receive. Only the TAP device uses the phone's port.
func (n *Network) Send(ifindex, port int, f ether.Frame, receive func(int, ether.Frame)) error {
	n.locked(func() { n.receivers[f.Connection] = receiver{receive, time.Now()} })
	if t := n.tap.Load(); t != nil && t.Ifindex == ifindex {
		return t.send(port, f, n.config.Ethertype)
	}
	return n.socket.Send(ifindex, f)
}

// readSocket runs until ctx ends. It then closes the socket, since nothing else interrupts a read.
func (n *Network) readSocket(ctx context.Context) {
	defer context.AfterFunc(ctx, func() { _ = n.socket.Close() })()
	for ctx.Err() == nil {
		ifindex, f, err := n.socket.Receive()
		if err == nil {
			n.deliver(ifindex, f)
		}
	}
}

// readTAP runs until ctx ends, or `relay detach` removes the device. The next Refresh then makes another.
func (n *Network) readTAP(ctx context.Context) {
	t := n.tap.Load()
	if t == nil {
		return
	}
	closeDevice := func() { _ = t.Close() } // it may be closed already
	defer closeDevice()
	defer n.tap.Store(nil)
	defer context.AfterFunc(ctx, closeDevice)()
	for {
		f, err := t.receive(n.config.Ethertype)
		if err != nil {
			return
		}
		n.deliver(t.Ifindex, f)
	}
}

func (n *Network) deliver(ifindex int, f ether.Frame) {
	if f.Kind == chain.Link {
		message, _ := link.Decode(f.Payload) // a malformed message is nil
		switch message.(type) {
		case link.Page:
			nowait.Send(n.pages, Page{ifindex, f})
			return
		case link.Hello:
			n.noteNode(ifindex, nil)
			return
		}
	}
	var r receiver
	n.locked(func() { r = n.receivers[f.Connection] })
	if r.receive != nil {
		r.receive(ifindex, f)
	}
}
