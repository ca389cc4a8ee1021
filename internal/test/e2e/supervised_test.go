package e2e

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/emsvc/emsvc/internal/lab"
)

func TestDaemonsReportToTheirServiceManager(t *testing.T) {
	t.Parallel()
	for program, args := range map[string][]string{
		"relay": {"--config", "relay.toml"},
		"pona":  {"--config", "pona.toml"},
		"sos":   {"--state-dir", "state"},
	} {
		t.Run(program, func(t *testing.T) {
			t.Parallel()
			play(t, func(s *lab.Site) {
				h := s.Host(program)
				s.Outside(h)
				plugTerminal(s, h)
				settings := "state_dir = \"state\"\npin_dir = \"" + new(lab.Daemon{Host: h}).PinDir() + "\"\nports = [\"down\"]" + lab.Address
				h.Write("relay.toml", settings)
				h.Write("pona.toml", settings+lab.Routing)
				command := func(name string) []string {
					if program == "sos" {
						return append([]string{"gateway", name}, args...)
					}
					return append([]string{name}, args...)
				}

				var manager *net.UnixConn
				lab.Must(h.Do(func() (err error) {
					manager, err = net.ListenUnixgram("unixgram", &net.UnixAddr{Name: "@manager"})
					return err
				}))
				defer manager.Close()
				lab.Must(manager.SetDeadline(time.Now().Add(time.Minute)))
				next := func() string {
					state := make([]byte, 64)
					n, err := manager.Read(state)
					lab.Must(err)
					return string(state[:n])
				}

				cmd := installed(program, command("run")...)
				cmd.Env = append(os.Environ(), "NOTIFY_SOCKET=@manager", "WATCHDOG_USEC=500000")
				daemon := h.StartCommand(cmd)
				lab.Expect(next() == "READY=1", "it did not begin with READY=1")
				status := h.Start(program, append(command("status"), "--json")...)
				status.Wait()
				expectText("the status of a daemon that has started", status.Output(), `"ready"`)
				for range 10 {
					lab.Expect(next() == "WATCHDOG=1", "it does not feed the watchdog")
				}
				daemon.Signal(syscall.SIGTERM)
				daemon.Succeed()
			})
		})
	}
}

func TestCheckingAConfigurationStartsNothing(t *testing.T) {
	t.Parallel()
	for program, rest := range map[string]string{"relay": "", "pona": lab.Routing} {
		dir := t.TempDir()
		path := filepath.Join(dir, program+".toml")
		check := func(status int, says string) {
			t.Helper()
			cmd := installed(program, "run", "--check", "--config", path)
			if output, _ := cmd.CombinedOutput(); cmd.ProcessState.ExitCode() != status || !strings.Contains(string(output), says) {
				t.Errorf("%s: exit %d, not %d with %q: %s", program, cmd.ProcessState.ExitCode(), status, says, output)
			}
		}
		check(2, program+" init")
		lab.Must(os.WriteFile(path, []byte("mistake = 1"), 0o600))
		check(2, program+".toml:1")
		lab.Must(os.WriteFile(path, []byte("state_dir = \"state\"\npin_dir = \"pins\"\nports = [\"absent\"]"+lab.Address+rest), 0o600))
		check(0, "")
		if files, _ := os.ReadDir(dir); len(files) != 1 {
			t.Errorf("%s has made files: %v", program, files)
		}
	}
}

func TestARelayFitsARoutersMemory(t *testing.T) {
	const most = 25_000_000
	t.Parallel()
	play(t, func(s *lab.Site) {
		c := s.Campus()
		roundTrip(s, c.Terminal, c.Outside.PSAP(lab.PSAPAddress))
		status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", c.AP.PID()))
		lab.Must(err)
		_, peak, _ := strings.Cut(string(status), "VmHWM:")
		var kibibytes int
		_, err = fmt.Sscan(peak, &kibibytes)
		lab.Must(err)
		t.Logf("at most %d bytes were resident", kibibytes<<10)
		lab.Expect(kibibytes<<10 <= most, "that is over %d", most)
	})
}
