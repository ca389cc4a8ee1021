package soscmd

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"strconv"
	"syscall"
	"time"

	"github.com/emsvc/emsvc/internal/cli"
	"github.com/emsvc/emsvc/terminal"
)

const (
	// sirenPatience keeps a command that hangs from holding up the next alert for ever.
	sirenPatience = 30 * time.Second
	sirenBacklog  = 1024
	// maxVariable is in characters, and keeps within the 128 kB that Linux allows.
	maxVariable = 8192
)

// siren runs the user's command for each alert, in order, and out of the way of calls. A nil one does nothing.
type siren struct {
	env     *cli.Env
	command string
	events  chan terminal.Event
	done    chan struct{}
}

func startSiren(env *cli.Env, command string) *siren {
	if command == "" {
		return nil
	}
	s := &siren{env, command, make(chan terminal.Event, sirenBacklog), make(chan struct{})}
	go func() {
		defer close(s.done)
		active := 0
		for event := range s.events {
			if event.Active {
				active++
			} else {
				active = max(active-1, 0)
			}
			if err := s.run(event, active); err != nil && env.Context.Err() == nil {
				env.Log.Error("--on-alert failed", "identifier", event.Identifier, "error", err)
			}
		}
	}()
	return s
}

func (s *siren) follow(event terminal.Event) {
	if s == nil || event.Notice == nil {
		return
	}
	select {
	case s.events <- event:
	default:
		s.env.Log.Error("--on-alert is too far behind, and misses an alert", "identifier", event.Identifier)
	}
}

// stop lets the commands that are due run, unless the user has interrupted.
func (s *siren) stop() {
	if s != nil {
		close(s.events)
		<-s.done
	}
}

// run never puts the alert's text into the command line.
func (s *siren) run(event terminal.Event, active int) error {
	ctx, cancel := context.WithTimeout(s.env.Context, sirenPatience)
	defer cancel()
	line, _ := json.Marshal(event) // it is plain data
	cmd := exec.CommandContext(ctx, "/bin/sh", "-c", s.command)
	cmd.Stdin, cmd.Stdout, cmd.Stderr, cmd.Env = bytes.NewReader(append(line, '\n')), os.Stderr, os.Stderr, os.Environ()
	for _, v := range []struct{ name, value string }{
		{"IDENTIFIER", event.Identifier}, {"ACTIVE", strconv.FormatBool(event.Active)}, {"COUNT", strconv.Itoa(active)},
		{"HEADLINE", event.Headline}, {"DESCRIPTION", event.Description}, {"INSTRUCTION", event.Instruction},
		{"AREA", event.Area}, {"SEVERITY", event.Severity}, {"URGENCY", event.Urgency}, {"CATEGORY", event.Category}, {"LANGUAGE", event.Language},
	} {
		cmd.Env = append(cmd.Env, fmt.Sprintf("SOS_ALERT_%s=%.*s", v.name, maxVariable, v.value))
	}
	cmd.SysProcAttr, cmd.WaitDelay = &syscall.SysProcAttr{Setpgid: true}, time.Second
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
	return cmd.Run()
}
