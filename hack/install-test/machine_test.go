// Package installtest uses the Debian packages as an operator would, under a real systemd. hack/install-test/run
// prepares the container for that. Anywhere else the test skips.
package installtest

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"github.com/emsvc/emsvc/internal/lab"
)

// machine is a booted Debian, on the network of one of the lab's hosts.
type machine struct {
	*lab.Host
	site      *lab.Site
	container *lab.Process
	init      string // This is the process ID of the machine's systemd.
}

func boot(s *lab.Site) *machine {
	m := &machine{Host: s.Host("debian"), site: s}
	script, err := filepath.Abs("boot")
	lab.Must(err)
	m.container = m.StartCommand(exec.Command(script))
	s.Await("systemd starts", func() bool {
		lab.Expect(m.container.Running(), "the container has ended: %s", m.container.Output())
		pids, _ := os.ReadFile(filepath.Join(os.Getenv("EMSVC_CGROUP"), "payload/init.scope/cgroup.procs"))
		m.init, _, _ = strings.Cut(string(pids), "\n")
		return m.init != ""
	})
	m.await("systemctl is-active multi-user.target")
	m.run("mount -t bpf -o mode=0700 bpf /sys/fs/bpf") // systemd mounts this itself, except in a container.
	return m
}

// halt ends all that runs on the machine, and returns the units' journal without the goroutines' stacks.
func (m *machine) halt() string {
	journal, _ := m.command("journalctl --no-hostname -u 'emsvc-*' --grep '^(time=|emsvc-|Start|Stop|pona:|relay:|sos:)'").CombinedOutput()
	m.container.Signal(os.Kill)
	return string(journal)
}

// command returns a command that runs a shell script in the machine's namespaces.
func (m *machine) command(script string) *exec.Cmd {
	cmd := exec.Command("nsenter", "--target", m.init, "--mount", "--pid", "--uts", "--ipc", "--cgroup", "--root", "--wd", "/bin/sh", "-ec", script)
	cmd.Env = []string{"PATH=/usr/sbin:/usr/bin", "HOME=/root"}
	return cmd
}

// run returns all that a script prints. It must succeed, and print each of the wanted texts.
func (m *machine) run(script string, wanted ...string) string {
	p := m.StartCommand(m.command("exec 2>&1\n" + script))
	lab.Expect(p.Wait() == 0, "%s: failed:\n%s", script, p.Output())
	for _, want := range wanted {
		lab.Expect(strings.Contains(p.Output(), want), "%s: no %q in:\n%s", script, want, p.Output())
	}
	return strings.TrimSpace(p.Output())
}

// await repeats a script until it succeeds.
func (m *machine) await(script string) {
	m.site.Await(script, func() bool { return m.StartCommand(m.command("{ "+script+"; } || ! sleep 0.2")).Wait() == 0 })
}

func (m *machine) write(path, text string) {
	m.run(fmt.Sprintf("cat >%s <<'END'\n%s\nEND", path, text))
}

func (m *machine) property(unit, name string) string {
	return m.run(fmt.Sprintf("systemctl show --value --property %s emsvc-%s", name, unit))
}
