package bpf_test

import (
	"crypto/rand"
	"errors"
	"fmt"
	"log"
	"net"
	"os"

	"github.com/emsvc/emsvc/bpf"
	"github.com/emsvc/emsvc/chain"
)

// This example forwards frames between terminals on eth1 and an upstream node on eth0. It needs root.
func Example() {
	datapath, err := bpf.Open(bpf.Options{PinDir: "/sys/fs/bpf/example"})
	if err != nil {
		log.Fatal(err)
	}
	node := bpf.Node{Address: chain.MAC{2, 0, 0, 0, 0, 2}, Limits: bpf.Limits{Edge: 2000}}
	rand.Read(node.Key.Key[:]) // An enrolled node gets its key from the PONA instead.

	for i, name := range []string{"eth0", "eth1"} {
		device, err := net.InterfaceByName(name)
		if err != nil {
			log.Fatal(err)
		}
		address := chain.MAC(device.HardwareAddr)
		port := bpf.Port{
			Exit: bpf.Exit{Ifindex: device.Index, Address: address}, Hardware: address, Upstream: name == "eth0",
			Hop: chain.Hop{Node: node.Address, Port: uint16(i + 1), Medium: chain.MediumEthernet},
		}
		if port.Upstream {
			node.Uplink = bpf.Uplink{Exit: port.Exit, NextHop: chain.MAC{2, 0, 0, 0, 0, 1}}
		}
		if err := errors.Join(datapath.SetPort(port, node.Key.Key), datapath.Attach(device.Index, false)); err != nil {
			log.Fatal(err)
		}
	}
	// The kernel keeps forwarding after Close, until Detach is called.
	if err := errors.Join(datapath.SetNode(node), datapath.Close()); err != nil {
		log.Fatal(err)
	}
}

// Detach is safe to call when nothing is pinned, as in an uninstaller. It then needs no privileges.
func ExampleDetach() {
	pinDir, err := os.MkdirTemp("", "pins")
	if err != nil {
		log.Fatal(err)
	}
	defer os.Remove(pinDir)

	ports, err := bpf.Detach(pinDir)
	fmt.Println("ports detached:", len(ports), "error:", err)
	// Output: ports detached: 0 error: <nil>
}
