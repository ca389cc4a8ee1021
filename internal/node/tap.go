package node

import (
	"encoding/hex"
	"errors"
	"io"

	"golang.org/x/sys/unix"

	"github.com/emsvc/emsvc/bpf"
	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/node/ports"
	"github.com/emsvc/emsvc/internal/sys/ether"
	"github.com/emsvc/emsvc/internal/sys/poll"
)

// behindAfter is how many frames a reader may take without finding the queue empty before it counts as behind.
// That is 10 ms of the frames of 1,000 calls.
const behindAfter = 512

// TAP is a PONA's uplink: the datapath sends up frames to it and takes down frames from it.
type TAP struct {
	file      *poll.File
	exit      bpf.Exit
	ethertype uint16
}

// openTAP opens a PONA's TAP device. The device is persistent, so that the datapath's uplink outlives the daemon.
func openTAP(node chain.MAC, ethertype uint16) (*TAP, io.Closer, error) {
	device, err := ether.OpenTAP(ports.TAPPrefix + hex.EncodeToString(node[2:]))
	if err != nil {
		return nil, nil, err
	}
	if err := device.Persist(); err != nil {
		return nil, nil, errors.Join(err, device.Close())
	}
	file, err := poll.Take(device.File)
	if err != nil {
		return nil, nil, err
	}
	return &TAP{file: file, exit: bpf.Exit{Ifindex: device.Ifindex, Address: node}, ethertype: ethertype}, file, nil
}

// Serve has a poll loop read the device, and call take with each up frame. That function must neither wait nor keep the frame.
// If the device breaks, the loop calls failed.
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
