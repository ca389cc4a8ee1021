package node

import (
	"errors"

	"github.com/emsvc/emsvc/bpf"
	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/node/beacon"
	"github.com/emsvc/emsvc/internal/node/ports"
)

// Detached is what [Detach] did.
type Detached struct {
	PinDir string `json:"pin_dir"`
	Ports  int    `json:"ports"`
}

// Detach removes all that a node has put in the kernel. The node's daemon must have stopped.
func Detach(c Config) (Detached, error) {
	done := Detached{PinDir: c.PinDir}
	kernel, err := ports.OpenLinux()
	if err != nil {
		return done, err
	}
	defer kernel.Close()
	detached, err := bpf.Detach(c.PinDir)
	for _, p := range detached {
		switch p.Hop.Port {
		case chain.GatewayPort:
			err = errors.Join(err, ports.RemoveGateway(kernel, c.PinDir, p.Ifindex))
		case chain.DaemonPort:
			err = errors.Join(err, ports.Release(kernel, p))
		default:
			err = errors.Join(err, ports.Release(kernel, p))
			beacon.Withdraw(c.Hostapd, p.Ifindex)
			done.Ports++
		}
	}
	return done, err
}
