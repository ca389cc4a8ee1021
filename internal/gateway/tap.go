package gateway

import (
	"encoding/binary"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/sys/ether"
	"github.com/emsvc/emsvc/terminal"
)

// probePatience is ample for an answer from this machine's own kernel.
const probePatience = 50 * time.Millisecond

// tap is the way to the node on this machine, which makes it a port as soon as it sees it.
type tap struct{ ether.TAP }

// send names the phone's port in the destination, as the datapath expects it here. Port 0 is the gateway's own.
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

// nodePort returns the port for frames that come in by an interface. The node may have a VLAN's parent in its place.
func (w *wire) nodePort(t tables, in netlink.Link) netlink.Link {
	parent, device := ether.Parent(in, t.links), w.tap.Load()
	if _, here := w.offers(); parent == nil || device == nil || !here {
		return in
	}
	index := parent.Attrs().Index
	w.mu.Lock()
	isPort, asked := w.ports[index]
	w.mu.Unlock()
	if !asked {
		select {
		case offer := <-w.solicit(terminal.ProxyLink{Ifindex: device.Ifindex, Port: index, Source: surveyor}):
			isPort = offer.Port != chain.GatewayPort
		case <-time.After(probePatience):
			isPort = true // as it mostly is
		}
		w.mu.Lock()
		w.ports[index] = isPort
		w.mu.Unlock()
	}
	if isPort {
		return parent
	}
	return in
}
