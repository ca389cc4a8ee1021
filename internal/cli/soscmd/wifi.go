package soscmd

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/emsvc/emsvc/internal/cli"
	"github.com/emsvc/emsvc/internal/wifi/anqp"
	"github.com/emsvc/emsvc/internal/wifi/station"
	"github.com/emsvc/emsvc/location"
)

// supplicantFlags say how to reach wpa_supplicant, and what to ask access points through it.
type supplicantFlags struct {
	WPADir  string  `name:"wpa-dir" default:"/var/run/wpa_supplicant" placeholder:"DIR" env:"SOS_WPA_DIR" help:"Where wpa_supplicant's control sockets are."`
	TableID anqp.ID `default:"60911" placeholder:"ID" help:"The ANQP id of the site's service table."`
}

// joinFlags say whether and how a call may join an emergency Wi-Fi network.
type joinFlags struct {
	supplicantFlags
	NoJoin bool `help:"Never join an emergency Wi-Fi network, even with no other link."`
}

// open prepares a session whose call may join a Wi-Fi network.
func (c caller) open(env *cli.Env, languages []string, emergency bool) (*session, error) {
	s, err := c.sessionFlags.open(env, languages, emergency)
	if err == nil && !c.NoJoin {
		s.findWiFi = func() { s.leaveWiFi = c.join(s, c.Interface) }
	}
	return s, err
}

// join looks for a Wi-Fi network while the call is being tried. stop ends the search, and restores the earlier
// network.
func (j joinFlags) join(s *session, interfaces []string) (stop func()) {
	// The search outlasts Ctrl-C, since the hang-up still needs the network.
	ctx, cancel := context.WithCancel(context.WithoutCancel(s.env.Context))
	done := make(chan struct{})
	go func() {
		defer close(done)
		radios, err := station.Radios(j.WPADir, interfaces)
		if len(radios) == 0 {
			s.env.Log.Debug("cannot join Wi-Fi, because no wpa_supplicant was found", "error", err)
			return
		}
		joiner := station.Joiner{Radios: radios, Table: j.TableID, Progress: s.terminal.Progress, Timeouts: station.DefaultTimeouts(), Log: s.env.Log}
		joiner.Run(ctx)
	}()
	return func() {
		cancel()
		<-done
	}
}

type scan struct {
	supplicantFlags
	Interface []string `placeholder:"IF" help:"Use this interface; may be repeated. By default, all."`
}

func (scan) Help() string {
	return "It joins none of them. Example:\n\n\tsos scan --interface wlan0 --json"
}

func (s scan) Run(env *cli.Env) error {
	radios, err := station.Radios(s.WPADir, s.Interface)
	if err != nil && !errors.Is(err, os.ErrNotExist) {
		return fmt.Errorf("looking for wpa_supplicant: %w", err)
	} else if len(radios) == 0 {
		return fmt.Errorf("no wpa_supplicant has a control socket for %s in %s: start it with ctrl_interface=%[2]s, or give --wpa-dir",
			cmp.Or(strings.Join(s.Interface, " or "), "any interface"), s.WPADir)
	}
	networks, err := station.Scan(env.Context, radios)
	if err != nil && len(networks) == 0 {
		return err
	} else if err != nil {
		env.Log.Warn("the list may be old or incomplete", "error", err)
	}
	for i := range networks {
		if err := networks[i].Ask(env.Context, s.TableID); err != nil {
			env.Log.Debug("asking an access point", "bssid", networks[i].BSSID, "error", err)
		}
	}
	if env.Context.Err() != nil {
		return errInterrupted
	}
	return env.Print(scanned{append([]station.Network{}, networks...)})
}

type scanned struct {
	Networks []station.Network `json:"networks"`
}

func (s scanned) Print(out io.Writer) error {
	var blocks []string
	for _, n := range s.Networks {
		blocks = append(blocks, describeNetwork(n))
	}
	_, err := io.WriteString(out, cmp.Or(strings.Join(blocks, "\n"), "no network in reach offers emergency service\n"))
	return err
}

func describeNetwork(n station.Network) string {
	text := fmt.Sprintf("%q  %s  %d MHz  %d dBm  on %s\n", n.SSID, n.BSSID, n.Frequency, n.Signal, n.Interface)
	row := func(shown bool, name string, value any) {
		if shown {
			text += fmt.Sprintf("  %-10s%s\n", name, oneLine(fmt.Sprint(value)))
		}
	}
	row(len(n.Alerts) > 0, "ALERT", fmt.Sprintf("%d in force: %s", len(n.Alerts), strings.Join(n.Alerts, ", ")))
	row(n.AlertURI != "", "alerts at", n.AlertURI)
	row(!n.Reachable, "WARNING", "the network does not advertise that emergency services are reachable")
	row(true, "access", describeAccess(n))
	row(len(n.Numbers) > 0, "numbers", strings.Join(n.Numbers, ", "))
	row(n.Location != (location.Location{}), "location", n.Location)
	for _, service := range n.Services {
		row(true, "service", service.Label+"  "+strings.Join(service.URIs, "  "))
	}
	row(!n.Answered, "details", "none: it did not answer ANQP")
	row(n.Malformed > 0, "ignored", fmt.Sprint("malformed elements: ", n.Malformed))
	return text
}

func describeAccess(n station.Network) (text string) {
	switch {
	case n.Access == station.Open:
		text = "open"
	case n.Access == station.OWE:
		text = "open, encrypted"
	case n.Access == station.EAP && n.Credentials.Method != "":
		text = "802.1X, with public credentials"
	default:
		text = "only with credentials of your own"
	}
	if n.EmergencyOnly {
		text += "; for emergencies only"
	}
	return text
}
