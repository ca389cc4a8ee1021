// Command relay forwards emergency calls through a bridge, access point or mesh node.
package main

import (
	"os"

	"github.com/emsvc/emsvc/internal/cli/relaycmd"
)

func main() { os.Exit(relaycmd.Main(os.Args[1:])) }
