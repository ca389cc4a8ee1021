package wpactrl

import (
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"github.com/emsvc/emsvc/internal/test/testenv"
)

func TestHostapd(t *testing.T) {
	dir, ctx := t.TempDir(), t.Context()
	conf, socket := filepath.Join(dir, "conf"), Socket(filepath.Join(dir, "none0"))
	testenv.Check(t, os.WriteFile(conf, []byte("driver=none\ninterface=none0\nssid=SOS\nctrl_interface="+dir), 0o600))
	hostapd := exec.CommandContext(ctx, testenv.Program(t, "hostapd"), conf)
	testenv.Check(t, hostapd.Start())
	events, err := socket.Events(ctx)
	for end := time.Now().Add(10 * time.Second); err != nil && time.Now().Before(end); time.Sleep(10 * time.Millisecond) {
		events, err = socket.Events(ctx)
	}
	testenv.Check(t, err)

	if reply, err := socket.Request(ctx, "GET_CONFIG"); err != nil || Fields(reply)["ssid"] != "SOS" {
		t.Errorf("GET_CONFIG: %q, %v", reply, err)
	}
	for _, command := range []string{"SET no_such_key 1", "NO_SUCH_COMMAND"} {
		if err := socket.Do(ctx, command); !errors.Is(err, ErrRefused) {
			t.Errorf("%s: %v", command, err)
		}
	}
	testenv.Check(t, socket.Do(ctx, "DISABLE"))
	testenv.Check(t, hostapd.Process.Kill())
	_ = hostapd.Wait() // killed
	disabled := false
	for event := range events { // ends because hostapd has
		disabled = disabled || event.Name == "AP-DISABLED"
	}
	if !disabled {
		t.Error("no AP-DISABLED event")
	}
}
