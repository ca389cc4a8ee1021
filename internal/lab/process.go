package lab

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
)

// Process is a program that runs on a host.
type Process struct {
	name     string
	site     *Site
	cmd      *exec.Cmd
	out, log buffer
	exited   chan struct{}
}

// buffer collects a process's output while the scenario reads it.
type buffer struct {
	mu    sync.Mutex
	bytes bytes.Buffer
}

func (b *buffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.bytes.Write(p)
}

func (b *buffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.bytes.String()
}

// Start starts pona, relay or sos.
func (h *Host) Start(program string, args ...string) *Process {
	return h.StartCommand(h.site.launch(program, args...))
}

// StartCommand starts any program, in the host's directory.
func (h *Host) StartCommand(cmd *exec.Cmd) *Process {
	p := &Process{name: filepath.Base(cmd.Args[0]) + " on " + h.Name, site: h.site, cmd: cmd, exited: make(chan struct{})}
	cmd.Stdout = &p.out
	cmd.Stderr = &p.log
	cmd.Dir = h.File("")
	Must(h.Namespace.Start(cmd))
	go func() {
		_ = cmd.Wait() // Process.Wait reports the exit status.
		close(p.exited)
	}()
	h.site.processes = append(h.site.processes, p)
	h.site.Defer(func() {
		p.Signal(os.Kill)
		<-p.exited
	})
	return p
}

// Output returns what the process has written to standard output so far.
func (p *Process) Output() string { return p.out.String() }

// Log returns what the process has written to standard error so far.
func (p *Process) Log() string { return p.log.String() }

// AwaitOutput waits until the standard output holds all of some texts. It comes through a pipe, and so
// may lag behind what the process has done.
func (p *Process) AwaitOutput(texts ...string) { p.awaitTexts(&p.out, texts) }

// AwaitLog is [Process.AwaitOutput] for standard error.
func (p *Process) AwaitLog(texts ...string) { p.awaitTexts(&p.log, texts) }

func (p *Process) awaitTexts(in *buffer, texts []string) {
	for _, text := range texts {
		p.site.Await(fmt.Sprintf("%s writes %q", p.name, text), func() bool {
			running := p.Running()
			found := strings.Contains(in.String(), text)
			Expect(found || running, "%s exited without writing %q:\n%s", p.name, text, in)
			return found
		})
	}
}

// PID returns the process ID.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Signal sends a signal. It does nothing if the process has exited.
func (p *Process) Signal(signal os.Signal) { _ = p.cmd.Process.Signal(signal) }

// Running reports whether the process has yet to exit.
func (p *Process) Running() bool {
	select {
	case <-p.exited:
		return false
	default:
		return true
	}
}

// Wait waits for the process to exit, and returns its exit status.
func (p *Process) Wait() int {
	Receive(p.site, p.name+" to exit", p.exited)
	return p.cmd.ProcessState.ExitCode()
}

// Succeed waits for exit status 0, and returns the output.
func (p *Process) Succeed() string {
	status := p.Wait()
	Expect(status == 0, "%s exited with %d: %s", p.name, status, p.Log())
	return p.Output()
}

// Interrupt sends SIGINT, as Ctrl-C does.
func (p *Process) Interrupt() { p.Signal(os.Interrupt) }

// Stop interrupts the process, which must then exit cleanly.
func (p *Process) Stop() {
	p.Interrupt()
	p.Succeed()
}

// Kill sends SIGKILL, and waits for the process to exit.
func (p *Process) Kill() {
	p.Signal(os.Kill)
	p.Wait()
}
