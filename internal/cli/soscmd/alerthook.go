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
	// alertHookTimeout ends a command that hangs, which would hold up every later alert.
	alertHookTimeout = 30 * time.Second
	alertHookBacklog = 1024
	// maxVariable is the most characters in one environment variable. It keeps within the 128 kB that Linux allows.
	maxVariable = 8192
)

// alertHook runs the --on-alert command for each alert, in order, in a goroutine that no call waits for. A nil hook
// does nothing.
type alertHook struct {
	env     *cli.Env
	command string
	events  chan terminal.Event
	done    chan struct{}
}

func startAlertHook(env *cli.Env, command string) *alertHook {
	if command == "" {
		return nil
	}
	s := &alertHook{env, command, make(chan terminal.Event, alertHookBacklog), make(chan struct{})}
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

func (s *alertHook) follow(event terminal.Event) {
	if s == nil || event.Notice == nil {
		return
	}
	select {
	case s.events <- event:
	default:
		s.env.Log.Error("--on-alert is too far behind, so an alert was skipped: make the command finish sooner", "identifier", event.Identifier)
	}
}

// stop lets the commands that are due run, unless the user has interrupted.
func (s *alertHook) stop() {
	if s != nil {
		close(s.events)
		<-s.done
	}
}

// run runs the command once. The alert's text goes into the environment and standard input, never into the command
// line.
func (s *alertHook) run(event terminal.Event, active int) error {
	ctx, cancel := context.WithTimeout(s.env.Context, alertHookTimeout)
	defer cancel()
	line, _ := json.Marshal(event) // An event always encodes.
	cmd := exec.CommandContext(ctx, "/bin/sh", "-c", s.command)
	cmd.Stdin = bytes.NewReader(append(line, '\n'))
	cmd.Stdout, cmd.Stderr = os.Stderr, os.Stderr
	cmd.Env = os.Environ()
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
