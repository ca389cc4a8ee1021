package setup

import (
	"bytes"
	_ "embed"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/emsvc/emsvc/hack/bench/load"
	"github.com/emsvc/emsvc/internal/lab"
)

const proxyAddress, proxyPSAP, proxyCaller = "198.51.100.1:5060", "198.51.100.2:5060", "198.51.100.2:5070"

//go:embed kamailio.cfg
var kamailioConfig string

// kamailio is the Kamailio proxy that the PONA is compared with, together with its own caller and PSAP.
type kamailio struct {
	site     *lab.Site
	psap     *load.PSAP
	servers  *stubServers
	caller   *net.UDPConn
	cpu      func() time.Duration
	sent     int64
	answered atomic.Int64
	alive    atomic.Bool
}

func newKamailio(s *load.Site) *kamailio {
	h := s.Host("proxy")
	near, far := s.Cable(h, "eth0", s.Outside, "eth1")
	near.AddAddress("198.51.100.1/24")
	far.AddAddress("198.51.100.2/24")
	k := &kamailio{site: s.Site, psap: load.NewPSAP(s.Site, s.Outside, proxyPSAP, s.Clock), servers: serveStubs(s.Site, h)}
	lab.Must(s.Outside.Do(func() (err error) {
		k.caller, err = net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.MustParseAddrPort(proxyCaller)))
		return err
	}))
	s.Defer(func() { _ = k.caller.Close() }) // A socket has nothing to flush.
	lab.Must(k.caller.SetReadBuffer(16 << 20))
	go k.listen()
	// Kamailio gets its own PID namespace, so that its workers end when it does.
	proxy := h.StartCommand(exec.Command("unshare", "--pid", "--kill-child", "kamailio", "-DD", "-E", "-m", "256", "-Y", ".", "-w", ".", "-f", h.Write("kamailio.cfg", kamailioConfig)))
	s.Await("Kamailio answers", func() bool {
		lab.Expect(proxy.Running(), "Kamailio has exited: is it installed?")
		k.send("OPTIONS", 0)
		return k.alive.Load()
	})
	k.cpu = load.CPU(s.Site, processTree(proxy.PID())...)
	return k
}

// processTree returns the IDs of a process and of all its descendants.
func processTree(pid int) []int {
	children, err := os.ReadFile(fmt.Sprintf("/proc/%d/task/%[1]d/children", pid))
	lab.Must(err)
	all := []int{pid}
	for field := range strings.FieldsSeq(string(children)) {
		child, _ := strconv.Atoi(field) // Every field is a number.
		all = append(all, processTree(child)...)
	}
	return all
}

func (k *kamailio) send(method string, id int64) (at time.Time) {
	sdp := load.SDP(netip.MustParseAddrPort(proxyCaller))
	request := fmt.Appendf(nil, "%s urn:service:sos SIP/2.0\r\nVia: SIP/2.0/UDP %s;branch=z9hG4bK%d\r\nMax-Forwards: 70\r\n"+
		"From: <sip:caller%[3]d@example.org>;tag=%[3]d\r\nTo: <urn:service:sos>\r\nCall-ID: %[3]d\r\nCSeq: 1 %[1]s\r\nContact: <sip:caller@%[2]s>\r\n"+
		"Content-Type: application/sdp\r\nContent-Length: %[4]d\r\n\r\n%[5]s", method, proxyCaller, id, len(sdp), sdp)
	at = time.Now()
	_, err := k.caller.WriteToUDPAddrPort(request, netip.MustParseAddrPort(proxyAddress))
	lab.Must(err)
	return at
}

func (k *kamailio) listen() {
	for buffer := make([]byte, 1<<16); ; {
		n, err := k.caller.Read(buffer)
		if err != nil {
			return
		}
		k.alive.Store(true)
		if bytes.HasPrefix(buffer, []byte("SIP/2.0 200")) && bytes.Contains(buffer[:n], []byte("CSeq: 1 INVITE")) {
			k.answered.Add(1)
		}
	}
}

func (k *kamailio) contender() contender {
	return contender{name: "Kamailio", psap: k.psap, cpu: k.cpu, prepare: func(int) batch {
		return batch{
			dial: func(int) time.Time {
				k.sent++
				return k.send("INVITE", k.sent)
			},
			await: func() {
				k.site.Await("Kamailio's calls are answered", func() bool { return k.answered.Load() >= k.sent })
			},
			hangUp: func() {}, // A BYE would not pass through the proxy.
		}
	}}
}

// expectRealWork fails unless Kamailio made a HELD and a LoST request for each call, over connections that it reused.
func (k *kamailio) expectRealWork() {
	const workers, servers = 4, 2
	requests, connections := k.servers.requests.Load(), k.servers.connections.Load()
	lab.Expect(requests == servers*k.sent && connections <= workers*servers, "for %d calls Kamailio made %d requests on %d connections", k.sent, requests, connections)
}
