package soscmd

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/emsvc/emsvc/internal/cli"
	"github.com/emsvc/emsvc/internal/daemon/config"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
	"github.com/emsvc/emsvc/internal/sys/ether"
	"github.com/emsvc/emsvc/terminal"
)

type services struct {
	Interface []string      `placeholder:"IF" help:"Use this interface; may be repeated. By default, all."`
	Timeout   time.Duration `default:"5s" help:"Give up if no network has answered by then."`
	SiteKey   *sitekey.Key  `placeholder:"HEX" help:"Ask only the site with this key."`
	Ethertype uint16        `default:"0x88B5" help:"The site's Ethertype."`
}

func (services) Help() string { return "Example:\n\n\tsos services --interface eth0 --json" }

func (s services) Run(env *cli.Env) error {
	if err := (networkFlags{Interface: s.Interface}).checkInterfaces(env); err != nil {
		return err
	}
	if err := ether.CheckType(s.Ethertype); err != nil {
		return config.Mistake(fmt.Errorf("--ethertype: %w", err))
	}
	t, err := terminal.Open(terminal.Config{Interfaces: s.Interface, SiteKey: (*[32]byte)(s.SiteKey), Ethertype: s.Ethertype, Log: env.Log})
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(env.Context, s.Timeout)
	defer cancel()
	offered, err := t.Services(ctx)
	if err != nil {
		return errors.Join(errors.New("no network has answered: check the link, and that the network has a relay or a PONA"), t.Close())
	}
	return errors.Join(env.Print(serviceTable(offered)), t.Close())
}

type serviceTable terminal.Services

func (t serviceTable) Print(out io.Writer) error {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	if !t.Reachable {
		fmt.Fprintln(w, "This network cannot reach an emergency call centre just now.")
	}
	fmt.Fprintln(w, "Emergency numbers:", strings.Join(t.Numbers, ", "))
	if t.NAI != "" {
		fmt.Fprintln(w, "Emergency NAI:", t.NAI)
	}
	if t.Password != "" {
		fmt.Fprintf(w, "Public password: %s (EAP-%s)\n", t.Password, t.EAPMethod)
	}
	fmt.Fprint(w, "\nSERVICE\tURIS\n")
	for _, s := range t.Services {
		fmt.Fprintf(w, "%s\t%s\n", s.Label, strings.Join(s.URIs, " "))
	}
	return w.Flush()
}
