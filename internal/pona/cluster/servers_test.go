package cluster

import (
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/emsvc/emsvc/internal/test/testenv"
)

const passwordLogin = `authorization { user: pona, password: "s3cret" }` + "\n"

// server is a real nats-server.
type server struct {
	t                          *testing.T
	dir, client, route, config string
	cmd                        *exec.Cmd
}

// freeAddress returns a port on a random loopback address, so that no other test takes the port while a server is down.
func freeAddress(t *testing.T) string {
	listener, err := net.Listen("tcp", fmt.Sprintf("127.%d.%d.%d:0", 1+rand.IntN(250), rand.IntN(250), 1+rand.IntN(250)))
	testenv.Check(t, err)
	defer listener.Close()
	return listener.Addr().String()
}

func writeFile(t *testing.T, path, content string) string {
	t.Helper()
	testenv.Check(t, os.WriteFile(path+".new", []byte(content), 0o600))
	testenv.Check(t, os.Rename(path+".new", path))
	return path
}

func newServer(t *testing.T, config string) *server {
	s := &server{t: t, dir: t.TempDir(), client: freeAddress(t), route: freeAddress(t), config: config}
	t.Cleanup(s.kill)
	return s
}

func oneServer(t *testing.T) []*server {
	s := newServer(t, passwordLogin)
	s.start()
	return []*server{s}
}

func clusterBlock(listen string, routes ...string) string {
	return fmt.Sprintf("cluster { name: test, listen: %q, routes: [\"nats://%s\"] }\n", listen, strings.Join(routes, `", "nats://`))
}

func threeServers(t *testing.T) []*server {
	all := []*server{newServer(t, ""), newServer(t, ""), newServer(t, "")}
	for _, s := range all {
		s.config = passwordLogin + clusterBlock(s.route, all[0].route, all[1].route, all[2].route)
		s.start()
	}
	return all
}

func (s *server) store() string { return filepath.Join(s.dir, "store") }

func (s *server) start() {
	config := fmt.Sprintf("server_name: %q\nlisten: %q\njetstream { store_dir: %q }\n%s", "n"+filepath.Base(s.dir), s.client, s.store(), s.config)
	log := writeFile(s.t, filepath.Join(s.dir, "log"), "")
	s.cmd = exec.Command(testenv.Program(s.t, "nats-server"), "-l", log, "-c", writeFile(s.t, filepath.Join(s.dir, "conf"), config))
	s.cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	testenv.Check(s.t, s.cmd.Start())
	testenv.Eventually(s.t, "the server is ready", func() bool {
		text, _ := os.ReadFile(log)
		return strings.Contains(string(text), "Server is ready")
	})
}

func (s *server) signal(signal os.Signal) { testenv.Check(s.t, s.cmd.Process.Signal(signal)) }

func (s *server) kill() {
	if s.cmd != nil {
		s.signal(syscall.SIGKILL)
		_ = s.cmd.Wait() // it was killed
		s.cmd = nil
	}
}

func (s *server) wipe() {
	s.kill()
	testenv.Check(s.t, os.RemoveAll(s.store()))
}

// cable is a TCP proxy between one PONA and the servers. While it is down, it discards all data and closes no socket.
type cable struct {
	addresses []string
	mu        sync.Mutex
	down      bool
	sockets   []net.Conn
}

func newCable(t *testing.T, servers []*server) *cable {
	c := new(cable)
	t.Cleanup(func() { c.setDown(false) })
	for _, s := range servers {
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		testenv.Check(t, err)
		t.Cleanup(func() { _ = listener.Close() })
		c.addresses = append(c.addresses, listener.Addr().String())
		go func() {
			for {
				near, err := listener.Accept()
				if err != nil {
					return
				}
				far, err := net.Dial("tcp", s.client)
				if err != nil {
					_ = near.Close()
					continue
				}
				c.mu.Lock()
				c.sockets = append(c.sockets, near, far)
				c.mu.Unlock()
				go c.carry(near, far)
				go c.carry(far, near)
			}
		}()
	}
	return c
}

func (c *cable) carry(from, to net.Conn) {
	for buffer := make([]byte, 32<<10); ; {
		n, err := from.Read(buffer)
		c.mu.Lock()
		down := c.down
		c.mu.Unlock()
		if err != nil && !down {
			_ = to.Close()
		}
		if err != nil {
			return
		} else if !down {
			_, _ = to.Write(buffer[:n]) // the other direction sees the failure
		}
	}
}

// setDown takes the proxy down or up. Bringing it up resets every connection, because each has lost bytes.
func (c *cable) setDown(down bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.down = down
	if !down {
		for _, socket := range c.sockets {
			_ = socket.Close()
		}
		c.sockets = slices.Delete(c.sockets, 0, len(c.sockets))
	}
}
