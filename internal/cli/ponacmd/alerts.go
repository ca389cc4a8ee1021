package ponacmd

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/emsvc/emsvc/internal/alerting/capxml"
	"github.com/emsvc/emsvc/internal/alerting/store"
	"github.com/emsvc/emsvc/internal/cli"
	"github.com/emsvc/emsvc/internal/daemon/control"
	"github.com/emsvc/emsvc/internal/pona/conf"
	"github.com/emsvc/emsvc/internal/pona/offline"
)

type alerts struct {
	Add    addAlerts   `cmd:"" help:"Add Common Alerting Protocol (CAP) alerts from files, bare or in EDXL-DE. If one has an error, none is added."`
	Issue  issueAlert  `cmd:"" help:"Write an alert of your own, and send it."`
	List   listAlerts  `cmd:"" help:"List the alerts, and the state of each. Exit 1 if there are none."`
	Cancel cancelAlert `cmd:"" help:"End an alert on this site, whoever sent it."`
}

func (alerts) Help() string {
	return `A change takes effect in a running PONA at once. Examples:

	pona alerts add --config pona.toml tornado.xml
	pona alerts issue --config pona.toml --headline 'Gas leak: leave the building' --expires 2h
	pona alerts list --config pona.toml`
}

// alertSession is the alert store as one command has opened it, with the configuration and the time.
type alertSession struct {
	*store.Store
	env    *cli.Env
	file   configFlag
	config conf.Config
	now    time.Time
}

func (c configFlag) openAlerts(env *cli.Env) (alertSession, error) {
	config, err := conf.Load(c.Config)
	err = env.TolerateIfRunning(err, config.StateDir, config.Parsed)
	if err != nil {
		return alertSession{}, err
	}
	d := alertSession{store.NewStore(config.StateDir), env, c, config, time.Now()}
	if err := d.Load(d.now); errors.Is(err, os.ErrPermission) {
		return d, fmt.Errorf("no permission to open %s: run as root", config.StateDir)
	} else if err != nil {
		env.Log.Warn("a stored alert cannot be read", "error", err)
	}
	return d, nil
}

// send stores alerts, notifies the daemon if it is running, and prints the state of each alert.
func (d alertSession) send(command string, all ...capxml.Alert) error {
	var messages []store.Message
	for _, a := range all {
		messages = append(messages, store.NewMessage(a, command+" by "+operator(), d.now))
	}
	outcomes, err := d.Add(d.now, messages...)
	if err == nil {
		err = d.Save()
	}
	if err != nil {
		return err
	}
	if err := control.Tell(d.config.StateDir, store.Changed); errors.Is(err, control.ErrNotRunning) {
		d.env.Log.Warn("the PONA is not running: the alert is stored, and is sent when the PONA starts")
	} else if err != nil {
		return fmt.Errorf("the alert is stored, but the running PONA has not loaded it: %w; check `pona status`", err)
	}
	err = d.env.Print(receipt{store.Receipt{Alerts: outcomes}})
	d.warnIfOutsideArea(all, outcomes)
	return err
}

// warnIfOutsideArea warns of each alert whose area contains none of the site's ports. It runs after the alerts are
// sent, so that reading the site's locations neither delays nor stops an alert.
func (d alertSession) warnIfOutsideArea(all []capxml.Alert, outcomes []store.Outcome) {
	var targeted []capxml.Alert
	for i, a := range all {
		if outcomes[i].State.Live() && !a.Area().Everywhere {
			targeted = append(targeted, a)
		}
	}
	if targeted == nil {
		return
	}
	err := d.file.inquire(d.env, func(q *offline.Inquiry) error {
		places := q.AlertPlaces()
		for _, a := range targeted {
			if !slices.ContainsFunc(places, a.Area().Reaches) {
				d.env.Log.Warn("this alert may reach nobody: every port that the PONA knows is outside its area", "identifier", capxml.Line(a.Identifier))
			}
		}
		return nil
	})
	if err != nil {
		d.env.Log.Warn("cannot tell whether any port is in the area", "error", err)
	}
}

type receipt struct{ store.Receipt }

func (r receipt) Print(out io.Writer) error {
	for _, o := range r.Alerts {
		state := describeState(o.Entry)
		if o.Duplicate {
			state += " (it was here already)"
		}
		if _, err := fmt.Fprintf(out, "%s: %s\n", capxml.Line(o.Identifier), state); err != nil {
			return err
		}
	}
	return nil
}

func describeState(e store.Entry) string {
	const layout = "2006-01-02 15:04:05 MST"
	switch {
	case e.State == store.Active:
		return "active until " + e.Expires.Local().Format(layout)
	case e.State == store.Pending:
		return "pending until " + e.Effective.Local().Format(layout)
	case e.State == store.Expired:
		return "expired at " + e.Expires.Local().Format(layout)
	case e.State == store.Withheld:
		return fmt.Sprintf("withheld, as %s and %s", e.Status, e.Scope)
	case e.State == store.Noted && e.Type == capxml.TypeCancel:
		return "a Cancel of " + cmp.Or(strings.Join(e.Ends, ", "), "its own identifier")
	case e.State == store.Noted:
		return "noted, as an " + e.Type + " with nothing to show"
	}
	return string(e.State)
}

type addAlerts struct {
	configFlag
	Files []string `arg:"" name:"file" help:"CAP 1.1 or 1.2; - for standard input. XML signatures are not checked."`
}

func (addAlerts) Help() string { return "Example:\n\n\tpona alerts add --config pona.toml tornado.xml" }

func (a addAlerts) Run(env *cli.Env) error {
	session, err := a.openAlerts(env)
	if err != nil {
		return err
	}
	var all []capxml.Alert
	var problems []error
	for _, path := range a.Files {
		read, err := readAlerts(path)
		all = append(all, read...)
		problems = append(problems, err)
		for _, one := range read {
			for _, warning := range one.Warnings {
				env.Log.Warn(path + ": " + warning)
			}
		}
	}
	if err := errors.Join(problems...); err != nil {
		return err
	}
	return session.send("add", all...)
}

func readAlerts(path string) (_ []capxml.Alert, err error) {
	file := os.Stdin
	if path != "-" {
		file, err = os.Open(path)
		if err != nil {
			return nil, err
		}
		defer file.Close()
	}
	text, err := io.ReadAll(io.LimitReader(file, capxml.MaxInput+1))
	if err != nil {
		return nil, err
	}
	read, err := capxml.Read(text)
	if refusal, hasLine := errors.AsType[capxml.Error](err); hasLine {
		return nil, fmt.Errorf("%s:%d: %s", path, refusal.Line, refusal.Cause)
	} else if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return read, nil
}

type listAlerts struct {
	configFlag
	Active bool `help:"List only the alerts that are active now."`
}

func (listAlerts) Help() string {
	return "Example:\n\n\tpona alerts list --config pona.toml --active --json"
}

type alertList struct {
	Alerts []store.Entry `json:"alerts"`
}

func (l alertList) Print(out io.Writer) error {
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	for _, e := range l.Alerts {
		_, _ = fmt.Fprintf(table, "%s\t%s\t%s\t%s\n", capxml.Line(e.Identifier), capxml.Line(e.Sender), describeState(e), e.Headline) // Flush returns any error.
	}
	return table.Flush()
}

func (l listAlerts) Run(env *cli.Env) error {
	session, err := l.openAlerts(env)
	if err != nil {
		return err
	}
	entries := slices.DeleteFunc(session.List(session.now), func(e store.Entry) bool { return l.Active && e.State != store.Active })
	if err := env.Print(alertList{entries}); err != nil || len(entries) > 0 {
		return err
	}
	return errors.New("there are no alerts to list")
}

type cancelAlert struct {
	configFlag
	Identifier string `arg:"" help:"The alert's identifier, as the list shows it; SENDER,IDENTIFIER if two senders have used it."`
}

func (cancelAlert) Help() string {
	return "A feed that still carries the alert does not bring it back. Example:\n\n\tpona alerts cancel --config pona.toml 20300131-140000-k3jq7w"
}

func (c cancelAlert) Run(env *cli.Env) error {
	session, err := c.openAlerts(env)
	if err != nil {
		return err
	}
	target, err := session.Find(session.now, c.Identifier)
	if err != nil {
		return err
	}
	cancel := session.newMessage(capxml.TypeCancel)
	cancel.References = []capxml.Reference{target.Reference}
	return session.send("cancel", cancel)
}
