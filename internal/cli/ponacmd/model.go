package ponacmd

import (
	"github.com/alecthomas/kong"

	"github.com/emsvc/emsvc/internal/cli"
)

// Model describes the commands and their flags.
func Model() *kong.Node { return cli.Parser("pona", description, new(grammar)).Model.Node }
