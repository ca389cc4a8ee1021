// Command emsvc-lab builds a whole site in network namespaces, to demonstrate emsvc and to experiment with it.
package main

import (
	"os"

	"github.com/emsvc/emsvc/internal/cli/labcmd"
)

func main() { os.Exit(labcmd.Main(os.Args)) }
