package soscmd

import (
	"github.com/emsvc/emsvc/internal/cli"
	"github.com/emsvc/emsvc/internal/sys/gpsd"
)

// gpsdFlags say where the terminal's position comes from.
type gpsdFlags struct {
	GPSD string `name:"gpsd" placeholder:"HOST:PORT" env:"SOS_GPSD" help:"Follow this gpsd's position, as in 127.0.0.1:2947."`
}

// gpsdAddress returns the address, or "" with a warning if it is invalid. A bad address must not stop a call.
func (r gpsdFlags) gpsdAddress(env *cli.Env) string {
	if err := gpsd.CheckAddress(r.GPSD); r.GPSD != "" && err != nil {
		env.Log.Warn("going on without --gpsd", "error", err)
		return ""
	}
	return r.GPSD
}
