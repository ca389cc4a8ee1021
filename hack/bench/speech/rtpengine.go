package speech

import (
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"

	"github.com/emsvc/emsvc/hack/bench/load"
	"github.com/emsvc/emsvc/internal/lab"
)

const ngAddress = "127.0.0.1:2223"

// newRTPEngine starts rtpengine where a PONA would be, and connects calls through it. rtpengine only forwards: it uses
// no kernel module, transcoding, encryption, recording or logging.
func newRTPEngine(s *lab.Site, calls, threads int) mediaRelay {
	name := fmt.Sprint("rtpengine", threads)
	host, clock := s.Host(name), load.NewClock(s)
	callers := load.Link(s, host, "lan", s.Host(name+"-callers"), "198.51.100", clock)
	psap := load.Link(s, host, "wan", s.Host(name+"-psap"), "192.0.2", clock)
	process := host.StartCommand(exec.Command("rtpengine", "--config-file=none", "--foreground", "--log-stderr", "--log-level=3",
		"--table=-1", "--tos=184", "--timeout=3600", "--interface=lan/198.51.100.1", "--interface=wan/192.0.2.1",
		"--listen-ng="+ngAddress, fmt.Sprint("--num-threads=", threads), "--poller-per-thread"))

	var control ngClient
	lab.Must(host.Do(func() (err error) {
		control.conn, err = net.Dial("udp", ngAddress)
		return err
	}))
	defer control.conn.Close()
	// rtpengine answers a ping before its media threads have their pollers, and crashes if an offer arrives that early.
	s.Await("rtpengine has a poller for control, and one for each thread", func() bool {
		lab.Expect(process.Running(), "rtpengine has exited: %s", process.Log())
		return pollers(process.PID()) > threads
	})
	for call := range calls {
		dialog := bencode("call-id", fmt.Sprint(call), "from-tag", "caller", "ICE", "remove")
		psap.Add(control.audio(dialog + bencode("command", "offer", "sdp", load.SDP(callers.Address), "direction") + "l" + bencode("lan", "wan") + "e"))
		callers.Add(control.audio(dialog + bencode("command", "answer", "sdp", load.SDP(psap.Address), "to-tag", "psap")))
	}
	return mediaRelay{clock, callers, psap, load.CPU(s, process.PID())}
}

// pollers counts a process's epoll instances.
func pollers(pid int) (count int) {
	files, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", pid)) // The pattern is valid.
	for _, file := range files {
		if target, _ := os.Readlink(file); target == "anon_inode:[eventpoll]" {
			count++
		}
	}
	return count
}

// ngClient speaks rtpengine's ng control protocol. A message is a cookie, followed by a dictionary in bencode.
type ngClient struct {
	conn   net.Conn
	cookie int
}

func bencode(texts ...string) string {
	var b strings.Builder
	for _, text := range texts {
		fmt.Fprintf(&b, "%d:%s", len(text), text)
	}
	return b.String()
}

func (c *ngClient) ask(entries string) string {
	c.cookie++
	_, err := fmt.Fprintf(c.conn, "%d d%se", c.cookie, entries)
	lab.Must(err)
	reply := make([]byte, 4096)
	_ = c.conn.SetReadDeadline(time.Now().Add(10 * time.Second)) // It fails only on a closed socket, which Read reports too.
	n, err := c.conn.Read(reply)
	lab.Must(err)
	return string(reply[:n])
}

// audio sends a command, and returns the audio address in the SDP of the reply.
func (c *ngClient) audio(entries string) netip.AddrPort {
	reply := c.ask(entries)
	to, err := load.Audio(reply)
	lab.Expect(err == nil, "rtpengine replied %q", reply)
	return to
}
