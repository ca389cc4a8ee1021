package soscmd

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/emsvc/emsvc/internal/cli"
	"github.com/emsvc/emsvc/internal/daemon/config"
	"github.com/emsvc/emsvc/internal/ecrit/dialplan"
	"github.com/emsvc/emsvc/terminal"
)

// messageFlags are the flags that `sos message` and `sos report` share.
type messageFlags struct {
	caller
	DeliveryTimeout time.Duration  `placeholder:"TIME" help:"Give up if it has not been delivered by then, as in 20s. By default, never."`
	CallbackWait    *time.Duration `placeholder:"TIME" help:"Wait this long for replies and callbacks; 0s for not at all. By default, as long as one is possible."`
}

func (p messageFlags) send(env *cli.Env, text string, alert *terminal.Alert) error {
	if strings.TrimSpace(text) == "" && alert == nil {
		return config.Mistake(errors.New("the text is empty"))
	} else if len(text) > terminal.MaxText {
		return config.Mistake(fmt.Errorf("the text is longer than %d bytes", terminal.MaxText))
	}
	request, err := p.request(env)
	if err != nil {
		return err
	}
	request.Text, request.Alert = text, alert
	s, err := p.open(env, request.Languages, !dialplan.IsTest(p.Dial))
	if err != nil {
		return err
	}
	return errors.Join(s.call(request, timeouts{p.Timeout, p.DeliveryTimeout, p.CallbackWait}), s.close())
}

type message struct {
	messageFlags
	Text []string `arg:"" help:"The text to send."`
}

func (message) Help() string {
	return "To write back and forth, use `sos call` and type. Example:\n\n\tsos message 112 'Intruder in the house, cannot talk'"
}

func (m message) Run(env *cli.Env) error { return m.send(env, strings.Join(m.Text, " "), nil) }

type report struct {
	messageFlags
	Event       string `arg:"" help:"What the sensor has detected."`
	Description string `placeholder:"TEXT" help:"A longer description of the event."`
	Category    string `default:"other" enum:"geo,met,safety,security,rescue,fire,health,env,transport,infra,cbrne,other" help:"One of: ${enum}."`
	Severity    string `default:"unknown" enum:"extreme,severe,moderate,minor,unknown" help:"One of: ${enum}."`
}

func (report) Help() string {
	return "Example:\n\n\tsos report fire 'Smoke detected' --category fire --severity severe --callback-wait 0s"
}

func (r report) Run(env *cli.Env) error {
	event := strings.TrimSpace(r.Event)
	if event == "" { // Unlike an empty text, it is sent: the report itself is an alarm.
		env.Log.Warn(`the event is empty, so it is reported as "Alarm"`)
	}
	return r.send(env, r.Description, &terminal.Alert{Event: event, Category: r.Category, Severity: r.Severity})
}
