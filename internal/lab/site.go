// Package lab builds whole sites in network namespaces and runs the real commands on them. It holds the scenarios of emsvc-lab, and
// the end-to-end tests are built on it.
//
// A [Site] and everything in it belong to the goroutine that runs the scenario. Their methods report a failure by a panic that [Run]
// recovers, so no other goroutine may call them. Goroutines that capture frames or collect a process's output pass their data on
// under the lock of the [Tap] or buffer that holds it.
package lab

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/safchain/ethtool"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/sys/netns"
)

// waitTimeout limits every wait. A site that works never reaches it.
const waitTimeout = 30 * time.Second

// Launcher makes the command that runs pona, relay or sos.
type Launcher func(program string, args ...string) *exec.Cmd

// Self is a [Launcher] that runs this executable under the program's name.
func Self(program string, args ...string) *exec.Cmd {
	return &exec.Cmd{Path: fmt.Sprintf("/proc/%d/exe", os.Getpid()), Args: append([]string{program}, args...)}
}

// failure is the panic value that carries an error from a site's methods to [Run]. It spares scenarios an error check at every step.
type failure struct{ error }

// Must ends the scenario on an error.
func Must(err error) {
	if err != nil {
		panic(failure{err})
	}
}

// Expect ends the scenario unless a condition holds.
func Expect(holds bool, otherwise string, details ...any) {
	if !holds {
		Must(fmt.Errorf(otherwise, details...))
	}
}

func must[T any](value T, err error) T {
	Must(err)
	return value
}

// Site is a set of hosts and the cables between them.
type Site struct {
	ctx        context.Context
	launch     Launcher
	files      *netns.Mount
	pins       *netns.Mount
	hosts      []*Host
	processes  []*Process
	cleanups   []func()
	interfaces int
}

// Run runs a scenario on an empty site, and removes the site afterwards. If the scenario fails, the error includes the last log
// lines of the most recent processes.
func Run(ctx context.Context, launch Launcher, scenario func(*Site)) (err error) {
	if os.Geteuid() != 0 {
		return errors.New("the lab makes network namespaces and loads BPF: run it as root, for example with sudo")
	}
	s := &Site{ctx: ctx, launch: launch}
	defer func() {
		for _, cleanup := range slices.Backward(s.cleanups) {
			cleanup()
		}
		switch problem := recover().(type) {
		case nil:
		case failure:
			err = problem.error
			if ctx.Err() == nil {
				err = fmt.Errorf("%w%s", err, s.logs())
			}
		default:
			panic(problem)
		}
	}()
	s.files, s.pins = s.mount("tmpfs"), s.mount("bpf")
	scenario(s)
	return nil
}

// Defer registers a function to run when the site is removed.
func (s *Site) Defer(f func()) { s.cleanups = append(s.cleanups, f) }

func (s *Site) mount(kind string) *netns.Mount {
	mount := must(netns.NewMount(kind))
	s.Defer(func() { _ = mount.Close() }) // The mount goes away with the process in any case.
	return mount
}

// logs returns the last log lines of the most recent processes.
func (s *Site) logs() string {
	const lastLines, lastProcesses = 24, 12
	var all strings.Builder
	for _, p := range s.processes[max(0, len(s.processes)-lastProcesses):] {
		lines := slices.Collect(strings.Lines(p.Log()))
		for _, line := range lines[max(0, len(lines)-lastLines):] {
			fmt.Fprintf(&all, "\n  %s: %s", p.name, strings.TrimSpace(line))
		}
	}
	return all.String()
}

// Await polls until a condition holds, and ends the scenario after [waitTimeout].
func (s *Site) Await(what string, holds func() bool) {
	poll := time.NewTicker(5 * time.Millisecond)
	defer poll.Stop()
	for deadline := time.Now().Add(waitTimeout); !holds(); {
		Expect(time.Now().Before(deadline), "gave up waiting until %s", what)
		Receive(s, what, poll.C)
	}
}

// Receive waits for a channel's next value, or for its closing.
func Receive[T any](s *Site, what string, from <-chan T) T {
	select {
	case value := <-from:
		return value
	case <-time.After(waitTimeout):
		panic(failure{fmt.Errorf("gave up waiting for %s", what)})
	case <-s.ctx.Done():
		panic(failure{errors.New("interrupted")})
	}
}

// Host is one machine: a network namespace and a directory.
type Host struct {
	*netns.Namespace
	Name string
	Node chain.MAC // Node is the host's address as a relay or a PONA.
	site *Site
}

// Host adds a machine.
func (s *Site) Host(name string) *Host {
	number := len(s.hosts) + 1
	h := &Host{Namespace: must(netns.NewNamespace()), Name: name, Node: chain.MAC{2, 0, 0, 0, byte(number >> 8), byte(number)}, site: s}
	s.Defer(h.Close)
	s.hosts = append(s.hosts, h)
	Must(os.Mkdir(h.File(""), 0o700))
	return h
}

// File returns the path of a file in the host's directory.
func (h *Host) File(name string) string { return filepath.Join(h.site.files.Path(), h.Name, name) }

// Write creates a file in the host's directory, and returns its path.
func (h *Host) Write(name, content string) string {
	Must(os.WriteFile(h.File(name), []byte(content), 0o600))
	return h.File(name)
}

// Port is an interface of a host.
type Port struct {
	Host    *Host
	Name    string
	Address chain.MAC
}

// Cable joins two hosts by a veth pair, and returns its ends.
func (s *Site) Cable(a *Host, aName string, b *Host, bName string) (Port, Port) {
	end := func(h *Host, name string) Port {
		s.interfaces++
		return Port{h, name, chain.MAC{2, 0, 0, 1, byte(s.interfaces >> 8), byte(s.interfaces)}}
	}
	near, far := end(a, aName), end(b, bName)
	Must(netns.Cable(netns.End{Namespace: a.Namespace, Name: aName, Address: near.Address},
		netns.End{Namespace: b.Namespace, Name: bName, Address: far.Address}))
	return near, far
}

// AddAddress gives the port an IP address, such as "192.0.2.1/24".
func (p Port) AddAddress(prefix string) {
	Must(p.Host.AddAddress(p.Name, netip.MustParsePrefix(prefix)))
}

// SetFeatures turns offloads on or off. It takes the kernel's names for them, such as "rx-gro".
func (p Port) SetFeatures(on bool, names ...string) {
	Must(p.Host.Do(func() error {
		tool, err := ethtool.NewEthtool()
		if err != nil {
			return err
		}
		defer tool.Close()
		features := map[string]bool{}
		for _, name := range names {
			features[name] = on
		}
		return tool.Change(p.Name, features)
	}))
}

// AcceptXDP lets an XDP program at the other end of the veth pair redirect frames to this port. A real NIC needs no such setting.
func (p Port) AcceptXDP() { p.SetFeatures(true, "rx-gro") }
