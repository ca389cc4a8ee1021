// Command sos makes an emergency call from a device that has only a link.
package main

import (
	"os"

	"github.com/emsvc/emsvc/internal/cli/soscmd"
)

func main() { os.Exit(soscmd.Main(os.Args[1:])) }
