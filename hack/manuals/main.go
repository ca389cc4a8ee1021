// Command manuals writes the manual pages and the shell completion scripts, from the grammars that the commands use to
// parse their arguments. Its tests also check the links, commands and test names in the docs.
package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/alecthomas/kong"

	"github.com/emsvc/emsvc/internal/cli/ponacmd"
	"github.com/emsvc/emsvc/internal/cli/relaycmd"
	"github.com/emsvc/emsvc/internal/cli/soscmd"
)

// program is a command's grammar, with what its manual page needs besides.
type program struct {
	*kong.Node
	section int
	summary string
	files   []file
}

// file is an entry in the FILES section of a manual page.
type file struct{ path, holds string }

func programs() []program {
	return []program{
		{ponacmd.Model(), 8, "turn a site's emergency calls into SIP calls", []file{
			{"/etc/emsvc/pona.toml", "The configuration of emsvc-pona.service."},
			{"/usr/share/doc/emsvc-pona/examples/pona.toml", "Every setting, explained."},
			{"/var/lib/pona", "Keys, locations, callbacks and call records. Back up site.key: nothing can replace it."},
			{"/sys/fs/bpf/pona", "The pinned datapath, which stays in the kernel when the daemon stops."},
		}},
		{relaycmd.Model(), 8, "forward emergency calls at Layer 2", []file{
			{"/etc/emsvc/relay.toml", "The configuration of emsvc-relay.service."},
			{"/usr/share/doc/emsvc-relay/examples/relay.toml", "Every setting, explained."},
			{"/var/lib/relay", "The state that callbacks need after a reboot."},
			{"/sys/fs/bpf/relay", "The pinned datapath, which stays in the kernel when the daemon stops."},
		}},
		{soscmd.Model(), 1, "make an emergency call from a device that has only a link", []file{
			{"/etc/default/emsvc-gateway", "The flags of emsvc-gateway.service."},
			{"/var/lib/sos, ~/.local/state/sos", "The state that a callback needs, for root and for other users."},
		}},
	}
}

func write(dir, version string, date time.Time) (err error) {
	for _, p := range programs() {
		for name, text := range map[string]string{
			fmt.Sprint(p.Name, ".", p.section): manual(p, version, date),
			p.Name + ".bash":                   bash(p.Node),
			p.Name + ".zsh":                    zsh(p.Node),
			p.Name + ".fish":                   fish(p.Node),
		} {
			err = errors.Join(err, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o644))
		}
	}
	return err
}

func main() {
	var args struct {
		Dir     string    `arg:"" type:"existingdir" help:"The directory to write to."`
		Version string    `arg:"" help:"The version of the release."`
		Date    time.Time `arg:"" format:"2006-01-02" help:"Likewise."`
	}
	kong.Parse(&args).FatalIfErrorf(write(args.Dir, args.Version, args.Date))
}
