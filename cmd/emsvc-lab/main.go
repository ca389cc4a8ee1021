// Command emsvc-lab builds a whole site in network namespaces, to try things on.
package main

import (
	"os"

	"github.com/emsvc/emsvc/internal/cli/labcmd"
)

func main() { os.Exit(labcmd.Main(os.Args)) }
