package e2e

import (
	"encoding/json"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/emsvc/emsvc/internal/test/testenv"
)

// offlinePONA is a directory with the configuration of a PONA that is not running.
type offlinePONA string

func newOfflinePONA(t testing.TB) offlinePONA {
	office := offlinePONA(t.TempDir())
	office.write(t, "pona.toml", "state_dir = \"state\"\nports = [\"eth0\"]\n[routing]\ndefault = [\"sip:psap@127.0.0.1\"]\n")
	return office
}

func (o offlinePONA) write(t testing.TB, name, text string) {
	testenv.Check(t, os.WriteFile(filepath.Join(string(o), name), []byte(text), 0o600))
}

func (o offlinePONA) command(line string) *exec.Cmd {
	cmd := installed("pona", strings.Fields("locations "+line+" --config pona.toml")...)
	cmd.Dir = string(o)
	cmd.Env = append(os.Environ(), "SUDO_USER=ann")
	return cmd
}

func TestLocationsCommands(t *testing.T) {
	office := newOfflinePONA(t)
	office.write(t, "sites.csv", "place,address\nHQ,\"1619 Pine Street, Boulder, CO 80302\"\n")
	office.write(t, "aps.csv", "BSSID;Place;Floor\n02-00-00-00-01-1*;HQ;3\n")
	office.write(t, "bad.csv", "bssid,floor\n02:00:00:00:02:10,1\nnonsense,2\n")
	for _, c := range []struct {
		line   string
		status int
		want   string
	}{
		{"import --dry-run aps.csv sites.csv", 0, "+ bssid 02:00:00:00:01:1*: 1619 Pine Street, floor 3"},
		{"import sites.csv aps.csv bad.csv", 1, `bad.csv row 3, column "bssid"`},
		{"import absent.csv", 1, "absent.csv"},
		{"import --encoding runes aps.csv", 2, "not an encoding"},
		{"list --json", 0, `{"places":[],"count":0}`},
		{"import aps.csv sites.csv", 0, "2 added"},
		{"import --json aps.csv", 0, `"unchanged":1`},
		{"show --bssid 0200.0000.0113", 0, "aps.csv row 2"},
		{"show --bssid 02:00:00:00:02:10", 1, "there is no bssid"},
		{"show --port eth0", 2, "needs a node or a chassis"},
		{"set --chassis sw1 --port GigabitEthernet1/0/7 --place HQ room=301", 0, "1 added"},
		{"set chassis SW1 port Gi1/0/7 flor=3", 2, "(floor?)"},
		{"set --place HQ number=1621", 0, "3 changed"},
		{"list 1621 room", 0, "chassis sw1 port GigabitEthernet1/0/7"},
		{"list basement", 1, "no row"},
		{"export all.xlsx", 0, ""},
		{"remove --place HQ", 1, "cannot be removed"},
		{"remove chassis sw1 port Gi1/0/7", 0, "1 removed"},
		{"history --chassis sw1 --port g1/0/7", 0, "was: 1619 Pine Street, room 301"},
		{"history --limit 1", 0, "by ann as "},
		{"import --replace all.xlsx", 0, "1 added, 0 changed, 0 removed, 2 unchanged"},
	} {
		expectRun(t, office.command(c.line), c.status, c.want)
	}
	for _, line := range []string{"list", "show place HQ", "export", "history", "remove --dry-run chassis sw1 port Gi1/0/7", "set --dry-run --place HQ floor=1"} {
		if output, err := office.command(line + " --json").Output(); err != nil || !json.Valid(output) {
			t.Errorf("%s gives %s: %v", line, output, err)
		}
		expectRun(t, office.command(strings.Fields(line)[0]+" --help"), 0, "Examples:")
	}
}

// manyLocations returns a CSV file in which half of the rows are BSSIDs and half are switch ports. They are unsorted, and each has
// its own location.
func manyLocations(count int) string {
	text := []byte("bssid,chassis,port,country,state,city,street,number,postal_code,building,floor,room,latitude,longitude,description\n")
	for i := range count {
		if i%2 == 0 {
			text = fmt.Appendf(text, "0200%08x,,", uint32(i)*2654435761)
		} else {
			text = fmt.Appendf(text, ",sw%d,Gi1/0/%d", i/96, i%96/2)
		}
		text = fmt.Appendf(text, ",US,CO,Boulder,Pine Street,%d,80302,B%[1]d,%d,%d,40.%07d,-105.2749,jack %[4]d\n", i/1000, i/100%10, i%1000, i)
	}
	return string(text)
}

func TestImportShowsProgressOnlyOnATerminal(t *testing.T) {
	office := newOfflinePONA(t)
	office.write(t, "many.csv", manyLocations(10_000))
	screen, err := os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0)
	testenv.Check(t, err)
	defer screen.Close()
	testenv.Check(t, unix.IoctlSetPointerInt(int(screen.Fd()), unix.TIOCSPTLCK, 0))
	number, err := unix.IoctlGetInt(int(screen.Fd()), unix.TIOCGPTN)
	testenv.Check(t, err)
	tty, err := os.OpenFile(fmt.Sprint("/dev/pts/", number), os.O_RDWR|unix.O_NOCTTY, 0)
	testenv.Check(t, err)
	cmd := office.command("import many.csv")
	cmd.Stderr = tty
	testenv.Check(t, cmd.Start())
	testenv.Check(t, tty.Close())
	shown, _ := io.ReadAll(screen) // The read ends with an error when the command exits.
	testenv.Check(t, cmd.Wait())
	if text := string(shown); !strings.Contains(text, "% reading many.csv") || !strings.Contains(text, "100% writing") {
		t.Errorf("the terminal shows %q", shown)
	}
	if output, err := office.command("import many.csv").CombinedOutput(); err != nil || string(output) != "0 added, 0 changed, 0 removed, 10000 unchanged.\n" {
		t.Errorf("a pipe gets %q: %v", output, err)
	}
}

func BenchmarkImportMillion(b *testing.B) {
	office := newOfflinePONA(b)
	office.write(b, "many.csv", manyLocations(1_000_000))
	for b.Loop() {
		testenv.Check(b, os.RemoveAll(filepath.Join(string(office), "state")))
		cmd := office.command("import many.csv")
		if output, err := cmd.CombinedOutput(); err != nil || !strings.Contains(string(output), "1000000 added") {
			b.Fatalf("%s: %v", output, err)
		}
		b.ReportMetric((cmd.ProcessState.UserTime() + cmd.ProcessState.SystemTime()).Seconds(), "cpu-s")
		b.ReportMetric(float64(cmd.ProcessState.SysUsage().(*syscall.Rusage).Maxrss>>10), "peak-MB")
	}
}
