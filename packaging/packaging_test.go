// Package packaging tests the service files as far as that needs no boot. hack/install-test does the rest.
package packaging

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/emsvc/emsvc/internal/test/testenv"
)

func TestUnitsAreValidAndConfined(t *testing.T) {
	t.Parallel()
	analyze := testenv.Program(t, "systemd-analyze")
	// systemd-analyze wants each unit's program to exist, and those are not installed here.
	standIns := strings.NewReplacer("/usr/bin/pona", "/bin/true", "/usr/bin/relay", "/bin/true", "/usr/bin/sos", "/bin/true")
	for _, name := range []string{"emsvc-pona.service", "emsvc-relay.service", "emsvc-gateway.service"} {
		text, err := os.ReadFile(filepath.Join("systemd", name))
		testenv.Check(t, err)
		unit := filepath.Join(t.TempDir(), name)
		testenv.Check(t, os.WriteFile(unit, []byte(standIns.Replace(string(text))), 0o644))
		// An unknown setting causes only a warning, so any mention of the unit is a failure.
		if output, err := exec.Command(analyze, "verify", "--man=no", unit).CombinedOutput(); err != nil || strings.Contains(string(output), name) {
			t.Errorf("%s: %v\n%s", name, err, output)
		}
		if output, err := exec.Command(analyze, "security", "--offline=yes", "--threshold=35", unit).CombinedOutput(); err != nil {
			t.Errorf("%s: %v\n%s", name, err, output)
		}
	}
}

// openWrt stands in for rc.common, procd and the relay, and prints what each is asked.
const openWrt = `
procd_open_instance() { echo open; }
procd_set_param() { echo "$*"; }
procd_close_instance() { echo close; }
procd_send_signal() { echo "signal $*"; }
start() { echo start; }
stop() { echo stop; }
sleep() { echo sleep; busy=; }
logger() { shift 5; echo "log $*"; }
relay() {
	case $1,$mistake,$busy in
	run,?*,* | detach,*,?*) echo "$mistake" >&2; return 1 ;;
	detach,*) echo detached ;;
	esac
}
. openwrt/emsvc-relay/files/emsvc-relay.init
PROG=relay
`

func TestProcdScriptUnderAsh(t *testing.T) {
	t.Parallel()
	for script, want := range map[string]string{
		"start_service": "open;command relay run --config /etc/emsvc/relay.toml;respawn 3600 1 0;stderr 1;no_new_privs 1;close;",
		"mistake=wrong; (start_service; echo went on) || :": "log wrong;",
		"reload_service":                     "signal emsvc-relay * HUP;start;",
		"mistake=wrong; reload_service || :": "log wrong;",
		"busy=yes; detach":                   "stop;sleep;detached;",
	} {
		output, err := exec.Command(testenv.Program(t, "busybox"), "ash", "-c", openWrt+script).CombinedOutput()
		if got := strings.ReplaceAll(string(output), "\n", ";"); err != nil || got != want {
			t.Errorf("%s: %v\n got %s\nwant %s", script, err, got, want)
		}
	}
}
