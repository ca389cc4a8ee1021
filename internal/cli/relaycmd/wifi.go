package relaycmd

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/emsvc/emsvc/internal/cli"
	"github.com/emsvc/emsvc/internal/daemon/config"
	"github.com/emsvc/emsvc/internal/daemon/control"
	"github.com/emsvc/emsvc/internal/node"
	"github.com/emsvc/emsvc/internal/node/ports"
	"github.com/emsvc/emsvc/internal/wifi/hostapd"
)

const (
	advertisedQuestion = "advertised"
	maxSSID, maxName   = 32, 15
)

type wifi struct {
	Config wifiConfig `cmd:"" help:"Print the hostapd.conf lines that advertise emergency service."`
}

type wifiConfig struct {
	configFlag
	Port string `placeholder:"IF" xor:"interface" help:"Print the lines for this interface, with its own location. By default, for the only radio, or else for the whole node."`
	BSS  string `name:"bss" placeholder:"IF" xor:"interface" help:"Print a whole open, emergency-only BSS on this new interface."`
	SSID string `name:"ssid" default:"Emergency" help:"The SSID of that BSS."`
}

func (wifiConfig) Help() string {
	return "Examples:\n\n\trelay wifi config --config relay.toml >> hostapd.conf\n\trelay wifi config --config relay.toml --bss sos0 >> hostapd.conf"
}

func (w wifiConfig) check() error {
	name := w.Port + w.BSS
	switch {
	case len(name) > maxName || strings.ContainsFunc(name, func(r rune) bool { return r <= ' ' || r > '~' || r == '/' }):
		return fmt.Errorf("%.40q is not the name of an interface", name)
	case w.SSID == "" || len(w.SSID) > maxSSID || !utf8.ValidString(w.SSID) || strings.ContainsFunc(w.SSID, unicode.IsControl):
		return errors.New("--ssid must be one line of 1 to 32 bytes")
	}
	return nil
}

func (w wifiConfig) Run(env *cli.Env) error {
	if err := w.check(); err != nil {
		return config.Mistake(err)
	}
	c, _, err := w.load()
	if err != nil {
		return err
	}
	if w.Port != "" && !ports.MatchesAny(c.Ports, w.Port) {
		env.Log.Warn("--port is not among the relay's ports, so no call would be accepted there: add it to ports", "port", w.Port)
	}
	bss := w.advertised(env, &c.Config)
	// The lines go into a file, so they must not reflect an outage or an alert that is in progress.
	bss.Reachable, bss.Info.AlertURI = true, ""
	var printed lines
	if w.BSS == "" {
		access, _ := c.Hostapd.Access(env.Context, bss.Interface) // The network counts as open, unless a running hostapd says otherwise.
		printed.Settings, err = bss.Settings(access)
	} else {
		printed.Settings, err = bss.Section(w.SSID, c.Hostapd.ControlDir)
		if !bss.EmergencyOnly {
			env.Log.Warn(fmt.Sprintf("anybody can join this BSS, so confine it: add %s to ports, and emergency_only = true to [%s]", w.BSS, config.Key{"port", w.BSS}))
		}
	}
	if err != nil {
		return err
	}
	return env.Print(printed)
}

// advertised returns what the interface should advertise. It asks the running relay, which has the PONA's emergency numbers
// and locations. If no relay is running, it uses the configuration alone.
func (w wifiConfig) advertised(env *cli.Env, c *node.Config) hostapd.BSS {
	name := w.Port + w.BSS
	if name == "" {
		name = c.OnlyRadio()
	}
	bss := c.BSS(name)
	running, err := control.Request[[]hostapd.BSS](c.StateDir, advertisedQuestion)
	if err != nil || len(running) == 0 {
		env.Log.Info("the relay is not running, so the emergency numbers are the defaults for its country")
		return bss
	}
	at := slices.IndexFunc(running, func(b hostapd.BSS) bool { return b.Interface == name })
	if at >= 0 {
		bss.Info = running[at].Info
		return bss
	}
	// The interface is no port yet. The first entry is what a further radio would advertise.
	own := bss.Info.Location
	bss.Info = running[0].Info
	bss.Info.Location = bss.Info.Location.Refine(own)
	return bss
}

// lines are those of a hostapd.conf.
type lines struct {
	Settings []hostapd.Setting `json:"settings"`
}

func (l lines) Print(out io.Writer) error {
	for _, s := range l.Settings {
		if _, err := fmt.Fprintln(out, s); err != nil {
			return err
		}
	}
	return nil
}
