// Command pona is the point of network attachment (PONA). It turns the emergency calls of a site into SIP calls to a
// public safety answering point (PSAP).
package main

import (
	"os"

	"github.com/emsvc/emsvc/internal/cli/ponacmd"
)

func main() { os.Exit(ponacmd.Main(os.Args[1:])) }
