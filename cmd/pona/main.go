// Command pona is the point of network attachment: it turns EmSvc calls into SIP calls to a PSAP.
package main

import (
	"os"

	"github.com/emsvc/emsvc/internal/cli/ponacmd"
)

func main() { os.Exit(ponacmd.Main(os.Args[1:])) }
