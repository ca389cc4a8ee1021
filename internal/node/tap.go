package node

import (
	"encoding/hex"
	"errors"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/emsvc/emsvc/bpf"
	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/sys/ether"
	"github.com/emsvc/emsvc/internal/sys/poll"
)

const (
	tapPrefix = "emsvc"
	// A reader is behind once it has taken so many frames without finding the queue empty. That is 10 ms of 1,000 calls.
	behindAfter = 512
)

// TAP is a PONA's uplink: the datapath sends up frames to it and takes down frames from it.
type TAP struct {
	file      *poll.File
	exit      bpf.Exit
	ethertype uint16
}

func isTAP(link netlink.Link) bool {
	return link.Type() == "tuntap" && strings.HasPrefix(link.Attrs().Name, tapPrefix)
}

// openTAP makes the device persistent, so that the datapath's way up outlives the daemon.
func openTAP(node chain.MAC, ethertype uint16) (*TAP, error) {
	device, err := ether.OpenTAP(tapPrefix + hex.EncodeToString(node[2:]))
	if err != nil {
		return nil, err
	}
	if err := device.Persist(); err != nil {
		return nil, errors.Join(err, device.Close())
	}
	file, err := poll.Take(device.File)
	if err != nil {
		return nil, err
	}
	return &TAP{file: file, exit: bpf.Exit{Ifindex: device.Ifindex, Address: node}, ethertype: ethertype}, nil
}

// Serve has a loop pass the up frames to take, which must neither wait nor keep them, and tell failed if the device breaks.
func (t *TAP) Serve(loop *poll.Loop, take func(f chain.Frame, behind bool), failed func(error)) error {
	var buffer [ether.MaxSize]byte
	streak := 0
	return loop.WatchTrunk(t.file, func() {
		for range poll.Turn {
			n, err := t.file.Read(buffer[:])
			if errors.Is(err, unix.EAGAIN) {
				streak = 0
				return
			} else if err != nil {
				failed(err)
				return
			}
			streak = min(streak+1, behindAfter)
			if f, err := ether.Decode(buffer[:n], t.ethertype); err == nil && f.Kind == chain.Up && f.Chain.Len() > 0 {
				take(f.Frame, streak == behindAfter)
			}
		}
	})
}

// Send sends a frame down its chain.
func (t *TAP) Send(f chain.Frame) error {
	var buffer [ether.MaxSize]byte
	b, err := ether.Frame{Destination: t.exit.Address, Source: t.exit.Address, Frame: f}.Append(buffer[:0], t.ethertype)
	if err == nil {
		_, err = t.file.Write(b)
	}
	return err
}

// removeTAP deletes an interface if it is a PONA's or a gateway's.
func removeTAP(ifindex int) error {
	if link, err := netlink.LinkByIndex(ifindex); err == nil && isTAP(link) {
		return netlink.LinkDel(link)
	}
	return nil
}
