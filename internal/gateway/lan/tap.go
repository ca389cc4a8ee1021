package lan

import (
	"encoding/binary"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/sys/ether"
)

// tap is the TAP device that leads to the node on this machine. The node makes it a port as soon as it appears.
type tap struct{ ether.TAP }

// send puts the ifindex of the phone's port into the destination MAC, where the datapath expects it on this device.
// Port 0 stands for the gateway's own.
func (t *tap) send(port int, f ether.Frame, ethertype uint16) error {
	f.Destination = chain.MAC(binary.BigEndian.AppendUint32([]byte{2, 0}, uint32(port)))
	b, err := f.Append(make([]byte, 0, ether.MaxSize), ethertype)
	if err == nil {
		_, err = t.Write(b)
	}
	return err
}

func (t *tap) receive(ethertype uint16) (ether.Frame, error) {
	for b := make([]byte, ether.MaxSize); ; {
		n, err := t.Read(b)
		if err != nil {
			return ether.Frame{}, err
		} else if f, err := ether.Decode(b[:n], ethertype); err == nil {
			return f, nil
		}
	}
}
