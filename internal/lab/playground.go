package lab

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/emsvc/emsvc/internal/lab/psap"
)

// labSocket is where `emsvc-lab exec` finds the lab that is up. It is an abstract socket, which leaves no file behind.
var labSocket = &net.UnixAddr{Net: "unix", Name: "@emsvc-lab"}

// hostAccess holds the paths that another process needs to run a command on a host.
type hostAccess struct {
	Namespace string `json:"namespace"`
	Directory string `json:"directory"`
}

const playgroundHelp = `Open the console in a browser, and in another terminal try:
sudo emsvc-lab exec terminal sos call 112
sudo emsvc-lab exec switch-clinic ip link set eth0 down   # and up again
sudo emsvc-lab exec pona pona alerts issue --config pona.toml --headline 'Fire drill at noon' --expires 1h
sudo emsvc-lab exec ap relay status --config relay.toml
sudo emsvc-lab exec switch bash
Here, Enter makes the PSAP hang up, or call the last caller back. Ctrl-C removes the site.`

// Playground runs a [Hospital], with a PSAP that answers every call, until the site's context ends.
func Playground(s *Site, transcript *Transcript, keyboard <-chan string) {
	listener, err := net.ListenUnix("unix", labSocket)
	Expect(err == nil, "another lab is up already: stop it with Ctrl-C first")
	s.Defer(func() { _ = listener.Close() }) // An abstract socket leaves nothing to remove.
	h := s.Hospital("")
	console := fmt.Sprintf("Console: http://%s/\nKey:     %s", h.PONA.Host.forward(ConsoleAddress), h.PONA.ConsoleKey("lab", "administrator"))
	hostAccesses := map[string]hostAccess{}
	for _, host := range s.hosts {
		hostAccesses[host.Name] = hostAccess{host.Path(), host.File("")}
	}
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			_ = errors.Join(json.NewEncoder(conn).Encode(hostAccesses), conn.Close()) // An error means that the client has gone.
		}
	}()
	transcript.StepWithDetail("The site is up.", hospitalDiagram+"\n\n"+console+"\n\n"+playgroundHelp)
	takeCalls(s, transcript, h.PSAP, keyboard)
}

// takeCalls answers every call. The Enter key hangs up, or calls the last caller back.
func takeCalls(s *Site, transcript *Transcript, centre *psap.PSAP, enter <-chan string) {
	var (
		call    *psap.Call
		contact string
		ended   <-chan struct{}
		outcome <-chan int
	)
	for {
		select {
		case <-s.ctx.Done():
			return
		case call = <-centre.Calls():
			contact = call.Contact()
			ended = call.Ended()
			Must(call.Answer(PSAPPitch))
			transcript.Step("The PSAP answers a call from %s.", must(call.Address()))
		case status := <-outcome:
			transcript.Step("The callback gets the answer %d.", status)
		case <-ended:
			ended = nil
			transcript.Step("The call has ended, after %d packets of audio.", call.Reception().Packets)
		case <-enter:
			if ended != nil {
				Must(call.Hangup())
			} else if contact != "" {
				call = must(centre.CallBack(contact, PSAPPitch))
				ended = call.Ended()
				outcome = call.Outcome()
				transcript.Step("The PSAP calls back.")
			}
		}
	}
}

// Enter replaces this process with a command on a host of the lab that is up. If ours is set, the command is pona, relay or sos, and
// this executable runs under that name.
func Enter(host string, command []string, ours bool) error {
	hostAccesses, err := findLab()
	if err != nil {
		return err
	}
	access, found := hostAccesses[host]
	if !found {
		return fmt.Errorf("there is no host %q; there are %s", host, strings.Join(slices.Sorted(maps.Keys(hostAccesses)), ", "))
	}
	path := "/proc/self/exe"
	if !ours {
		path, err = exec.LookPath(command[0])
		if err != nil {
			return err
		}
	}
	namespace, err := os.Open(access.Namespace)
	if err != nil {
		return err
	}
	runtime.LockOSThread()
	if err := errors.Join(unix.Setns(int(namespace.Fd()), unix.CLONE_NEWNET), os.Chdir(access.Directory)); err != nil {
		return err
	}
	// SOS_STATE_DIR makes sos store its connections in the lab, and not on this machine.
	return unix.Exec(path, command, append(os.Environ(), "SOS_STATE_DIR="+access.Directory+"/sos"))
}

// findLab asks the lab that is up for its hosts.
func findLab() (hostAccesses map[string]hostAccess, err error) {
	if os.Geteuid() != 0 {
		return nil, errors.New("entering the lab needs root: try sudo")
	}
	conn, err := net.DialUnix("unix", nil, labSocket)
	if err != nil {
		return nil, errors.New("no lab is up: start one with `emsvc-lab up`")
	}
	file, err := conn.File()
	err = errors.Join(err, conn.Close())
	if err != nil {
		return nil, err
	}
	defer file.Close()
	if peer, err := unix.GetsockoptUcred(int(file.Fd()), unix.SOL_SOCKET, unix.SO_PEERCRED); err != nil || peer.Uid != 0 {
		return nil, errors.New("what claims to be the lab does not run as root")
	}
	err = json.NewDecoder(file).Decode(&hostAccesses)
	return hostAccesses, err
}
