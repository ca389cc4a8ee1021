package e2e

import (
	"context"
	"fmt"
	"math"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/internal/test/testenv"
)

// lldpd is a real lldpd on one host, with its own control socket.
type lldpd struct {
	*lab.Process
	t      *testing.T
	host   *lab.Host
	socket string
}

// startLLDPD starts an lldpd with some lines of configuration. It transmits every 30 s, and when it sees a new neighbour.
func startLLDPD(t *testing.T, s *lab.Site, h *lab.Host, config string, flags ...string) lldpd {
	dir, err := os.MkdirTemp("", "lldpd") // lldpd drops root, and then cannot reach the lab's files.
	lab.Must(err)
	s.Defer(func() { _ = os.RemoveAll(dir) })
	lab.Must(os.Chmod(dir, 0o755))
	socket, file := filepath.Join(dir, "socket"), filepath.Join(dir, "lldpd.conf")
	lab.Must(os.WriteFile(file, []byte("configure system hostname "+h.Name+"\nconfigure lldp portidsubtype ifname\n"+config+"\n"), 0o644))
	p := h.StartCommand(exec.Command(testenv.Program(t, "lldpd"), append([]string{"-d", "-u", socket, "-O", file}, flags...)...))
	s.Await("lldpd runs", func() bool { return strings.Contains(p.Log(), "should resume operations") })
	return lldpd{p, t, h, socket}
}

// Stop accepts any exit status, because lldpd's two processes race to exit and sometimes give 1.
func (l lldpd) Stop() {
	l.Interrupt()
	l.Wait()
}

func (l lldpd) cli(line string) string { return run(l.t, l.host, "lldpcli -u "+l.socket+" "+line) }

const gpsdAddress = "127.0.0.1:2947"

// gps is the real gpsd on one host, and a receiver that sends it NMEA.
type gps struct {
	*lab.Process
	at atomic.Pointer[[2]float64] // degrees south and west; nil without a fix
}

func startGPSD(t *testing.T, s *lab.Site, h *lab.Host, south, west float64) *gps {
	const source = "127.0.0.1:10110"
	// gpsd must not pass the false time and position to the machine's NTP daemon, through shared memory, or to its D-Bus.
	cmd := exec.Command("unshare", "--ipc", testenv.Program(t, "gpsd"), "-N", "-n", "-b", "udp://"+source)
	cmd.Env = append(os.Environ(), "DBUS_SYSTEM_BUS_ADDRESS=unix:path="+h.File("no-bus"))
	g := &gps{Process: h.StartCommand(cmd)}
	g.moveTo(south, west)
	var conn net.Conn
	lab.Must(h.Do(func() (err error) { conn, err = net.Dial("udp", source); return err }))
	ctx, stop := context.WithTimeout(t.Context(), time.Minute)
	s.Defer(stop)
	go func() {
		defer conn.Close()
		for tick := time.Tick(100 * time.Millisecond); ctx.Err() == nil; <-tick {
			for _, sentence := range g.sentences(time.Now().UTC()) {
				var sum byte
				for _, b := range []byte(sentence) {
					sum ^= b
				}
				_, _ = fmt.Fprintf(conn, "$%s*%02X\r\n", sentence, sum) // gpsd may not be running.
			}
		}
	}()
	return g
}

func (g *gps) moveTo(south, west float64) { g.at.Store(&[2]float64{south, west}) }

func (g *gps) sentences(now time.Time) []string {
	clock := now.Format("150405.00")
	date := now.Format("020106")
	at := g.at.Load()
	if at == nil {
		return []string{"GPGGA," + clock + ",,,,,0,00,,,M,,M,,", "GPRMC," + clock + ",V,,,,,,," + date + ",,,N"}
	}
	minutes := func(degrees float64) float64 { return 100*math.Floor(degrees) + 60*(degrees-math.Floor(degrees)) }
	place := fmt.Sprintf("%09.4f,S,%010.4f,W", minutes(at[0]), minutes(at[1]))
	return []string{"GPGGA," + clock + "," + place + ",1,08,0.9,12.0,M,3.0,M,,", "GPRMC," + clock + ",A," + place + ",10.0,90.0," + date + ",,,A"}
}
