package soscmd

import (
	"cmp"
	"errors"
	"path/filepath"
	"strings"
	"time"

	"github.com/emsvc/emsvc/internal/cli"
	"github.com/emsvc/emsvc/terminal"
)

// alertWait is how long `sos alerts` gives the network to answer.
const alertWait = 3 * time.Second

// alertFlags say how public alerts are shown.
type alertFlags struct {
	Language []string `placeholder:"TAG" help:"Your languages, in order of preference. By default, the locale's language."`
	OnAlert  string   `placeholder:"COMMAND" help:"Run this with sh when an alert starts or ends. The text is in $$SOS_ALERT_* and, as JSON, on its standard input."`
}

type alerts struct {
	networkFlags
	alertFlags
	StateDir string        `placeholder:"DIR" env:"SOS_STATE_DIR" help:"Record withdrawn alerts in this directory. By default /var/lib/sos, or ~/.local/state/sos unless root."`
	Duration time.Duration `placeholder:"TIME" help:"Stop after this long. By default 3s, or with --follow at Ctrl-C."`
	Follow   bool          `help:"Keep running, and show alerts as they start and end."`
}

func (alerts) Help() string {
	return "Examples:\n\n\tsos alerts --language es\n\tsos alerts --follow --on-alert 'echo \"$SOS_ALERT_HEADLINE\" > /dev/ttyUSB0'"
}

func (a alerts) Run(env *cli.Env) error {
	if err := a.check(env); err != nil {
		return err
	}
	config := a.config(env)
	// In a directory of its own the terminal finds no saved connection, so it takes no callback away from another process.
	config.StateDir = filepath.Join(cmp.Or(a.StateDir, defaultStateDir()), "alerts")
	config.Languages = a.languages(env.Log)
	t, err := terminal.Open(config)
	if err != nil {
		return err
	}
	if !a.Follow {
		a.Duration = cmp.Or(a.Duration, alertWait)
	}
	hook := startAlertHook(env, a.OnAlert)
	shown := showAlerts(env, t.Events(), hook, after(a.Duration))
	hook.stop()
	if err := t.Close(); err != nil || shown || a.Follow {
		return err
	}
	return errors.New("no alert was heard: none is active here, or no emergency network is in reach")
}

// showAlerts shows events until the deadline or an interrupt, and reports whether there were any.
func showAlerts(env *cli.Env, events <-chan terminal.Event, hook *alertHook, deadline <-chan time.Time) (shown bool) {
	display := screen{env: env}
	for {
		select {
		case event, open := <-events:
			if !open {
				return shown
			}
			display.show(event)
			hook.follow(event)
			shown = true
		case <-deadline:
			return shown
		case <-env.Context.Done():
			return shown
		}
	}
}

func describeAlert(n *terminal.Notice) string {
	if !n.Active {
		return "alert no longer active: " + n.Headline
	}
	var lines []string
	add := func(label, text string) {
		if text != "" {
			lines = append(lines, "  "+label+strings.ReplaceAll(text, "\n", "\n  "))
		}
	}
	for _, advice := range append([]terminal.Advice{n.Advice}, n.More...) {
		lines = append(lines, "ALERT ("+advice.Severity+"): "+advice.Headline)
		add("", advice.Description)
		add("WHAT TO DO: ", advice.Instruction)
		add("area: ", advice.Area)
	}
	add("from: ", cmp.Or(n.Issuer, n.Sender))
	if !n.Expires.IsZero() {
		add("until: ", n.Expires.Local().Format("2006-01-02 15:04 MST"))
	}
	return strings.Join(lines, "\n")
}
