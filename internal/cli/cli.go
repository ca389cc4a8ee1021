// Package cli holds what all commands share: the common flags, logging, output, keyboard input and the exit status.
package cli

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/signal"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/alecthomas/kong"

	"github.com/emsvc/emsvc/internal/daemon/config"
	"github.com/emsvc/emsvc/internal/daemon/control"
	"github.com/emsvc/emsvc/internal/daemon/task"
)

// These are the exit statuses of every command.
const (
	exitOK      = 0
	exitFailure = 1
	exitUsage   = 2
)

// Flags are those that every command has.
type Flags struct {
	JSON    bool             `help:"Print the result as JSON."`
	Verbose bool             `help:"Log more, personal data included."`
	LogJSON bool             `name:"log-json" help:"Log a JSON object on each line."`
	Version kong.VersionFlag `help:"Print the version."`
}

func (f *Flags) flags() *Flags { return f }

// Env is given to a command's Run method.
type Env struct {
	// Context ends at the first interrupt. A second one kills the process.
	Context context.Context
	Log     *slog.Logger
	Out     io.Writer
	JSON    bool
}

// Parser returns the parser of a command line. The manual pages and the shell completions are generated from its model.
func Parser(name, description string, grammar interface{ flags() *Flags }) *kong.Kong {
	return kong.Must(grammar, kong.Name(name), kong.Description(description), kong.Vars{"version": name + " " + version()},
		kong.ConfigureHelp(kong.HelpOptions{Compact: true}), kong.WithHyphenPrefixedParameters(true))
}

// Main runs the command that args name, and returns the exit status. The grammar embeds [Flags].
func Main(name, description string, grammar interface{ flags() *Flags }, args []string) int {
	if len(args) > 0 && args[0] == "help" {
		args = slices.Concat(args[1:], []string{"--help"})
	}
	parsed, err := Parser(name, description, grammar).Parse(args)
	if err != nil {
		fmt.Fprintf(os.Stderr, "%s: %v\nTry `%s --help`.\n", name, err, commandOf(name, err))
		return exitUsage
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	context.AfterFunc(ctx, stop)
	level := slog.LevelInfo
	if grammar.flags().Verbose {
		level = slog.LevelDebug
	}
	log := newLog(os.Stderr, level, grammar.flags().LogJSON)
	err = parsed.Run(&Env{Context: ctx, Log: log, Out: os.Stdout, JSON: grammar.flags().JSON})
	if err == nil {
		return exitOK
	}
	if lacksConfig(parsed, err) {
		err = fmt.Errorf("%w: write it with `%s init`, or name another with --config", err, name)
	}
	for line := range strings.Lines(err.Error() + "\n") {
		fmt.Fprintf(os.Stderr, "%s: %s", name, line)
	}
	if _, mistaken := errors.AsType[config.Error](err); mistaken {
		return exitUsage
	}
	return exitFailure
}

// commandOf returns the command that was being parsed when the error occurred, such as "pona calls show".
func commandOf(program string, mistake error) string {
	words := []string{program}
	if at, ok := errors.AsType[*kong.ParseError](mistake); ok && at.Context != nil {
		for _, step := range at.Context.Path {
			if step.Command != nil && slices.Contains(at.Context.Args, step.Command.Name) { // A default command that nobody typed is left out.
				words = append(words, step.Command.Name)
			}
		}
	}
	return strings.Join(words, " ")
}

// lacksConfig reports whether a command failed because the file of its --config is not there.
func lacksConfig(parsed *kong.Context, err error) bool {
	missing, ok := errors.AsType[*os.PathError](err)
	return ok && errors.Is(missing, os.ErrNotExist) && slices.ContainsFunc(parsed.Flags(), func(f *kong.Flag) bool {
		return f.Name == "config" && f.Target.String() == missing.Path
	})
}

// release is the version of a packaged build. The linker sets it by name, with -X.
var release string

func version() string {
	if release != "" {
		return release
	}
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" {
		return info.Main.Version
	}
	return "(devel)"
}

// UseOneThread sets GOMAXPROCS to 1, unless the environment sets it. That halves the thread wake-ups of a command that
// does a little work very often.
func UseOneThread() {
	if os.Getenv("GOMAXPROCS") == "" {
		runtime.GOMAXPROCS(1)
	}
}

// Interrupted reports whether the context has ended by Ctrl-C, and not by SIGTERM.
func (e *Env) Interrupted() bool {
	cause := context.Cause(e.Context) // Only its text names the signal, since it has no exported type.
	return cause != nil && strings.HasPrefix(cause.Error(), os.Interrupt.String())
}

// Hangups starts catching SIGHUP, which would otherwise kill a daemon that is still starting. The returned function
// makes a task that calls reload for each SIGHUP.
func (e *Env) Hangups() func(reload func()) task.Task {
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	return func(reload func()) task.Task {
		return task.Task{Name: "reload", Run: func(ctx context.Context) error {
			for {
				select {
				case <-hangups:
					reload()
				case <-ctx.Done():
					return nil
				}
			}
		}}
	}
}

// Printer is a result that can be written for people.
type Printer interface{ Print(io.Writer) error }

// Print writes a result, as JSON if that was asked for.
func (e *Env) Print(result Printer) error {
	if e.JSON {
		return json.NewEncoder(e.Out).Encode(result)
	}
	return result.Print(e.Out)
}

// TolerateIfRunning turns a configuration error into a warning if the daemon is running, as it is after a failed reload. A
// command can then still reach the daemon. The error is returned if the file could not be parsed at all.
func (e *Env) TolerateIfRunning(mistake error, stateDir string, parsed bool) error {
	if mistake == nil || !parsed {
		return mistake
	}
	if _, err := control.Ask[struct{}](stateDir); err != nil {
		return mistake
	}
	e.Log.Warn("the daemon is running, but would not start with this file", "error", mistake)
	return nil
}

// ShowStatus prints a daemon's status. If the daemon is not ready within wait, it returns unready as the error.
func ShowStatus[T Printer](e *Env, stateDir string, wait time.Duration, ready func(T) bool, unready string) error {
	status, err := control.Await(e.Context, stateDir, wait, ready)
	if err == nil {
		err = e.Print(status)
	}
	if err == nil && !ready(status) {
		return errors.New(unready)
	}
	return err
}
