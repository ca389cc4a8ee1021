// Command sos makes an emergency call from a device that has only a Layer 2 link, and needs no IP address.
package main

import (
	"os"

	"github.com/emsvc/emsvc/internal/cli/soscmd"
)

func main() { os.Exit(soscmd.Main(os.Args[1:])) }
