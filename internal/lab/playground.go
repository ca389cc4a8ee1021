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

// rendezvous is an abstract socket, which leaves no file behind.
var rendezvous = &net.UnixAddr{Net: "unix", Name: "@emsvc-lab"}

// doorway is how another process gets onto a host.
type doorway struct {
	Namespace string `json:"namespace"`
	Directory string `json:"directory"`
}

const invitation = `Open the console in a browser, and in another terminal try:
sudo emsvc-lab exec terminal sos call 112
sudo emsvc-lab exec switch-clinic ip link set eth0 down   # and up again
sudo emsvc-lab exec pona pona alerts issue --config pona.toml --headline 'Fire drill at noon' --expires 1h
sudo emsvc-lab exec ap relay status --config relay.toml
sudo emsvc-lab exec switch bash
Here, Enter makes the PSAP hang up, or call the last caller back. Ctrl-C removes the site.`

// Playground keeps a hospital running, with a PSAP that answers everybody, until the site's context ends.
func Playground(s *Site, story *Story, keyboard <-chan string) {
	listener, err := net.ListenUnix("unix", rendezvous)
	Expect(err == nil, "another lab is up already")
	s.Defer(func() { _ = listener.Close() }) // an abstract socket has nothing to remove
	h := s.Hospital("")
	console := fmt.Sprintf("Console: http://%s/\nKey:     %s", h.PONA.Host.forward(ConsoleAddress), h.PONA.ConsoleKey("lab", "administrator"))
	doorways := map[string]doorway{}
	for _, host := range s.hosts {
		doorways[host.Name] = doorway{host.Path(), host.File("")}
	}
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			_ = errors.Join(json.NewEncoder(conn).Encode(doorways), conn.Close()) // the caller has gone
		}
	}()
	story.Show("The site is up.", hospitalPicture+"\n\n"+console+"\n\n"+invitation)
	takeCalls(s, story, h.PSAP, keyboard)
}

func takeCalls(s *Site, story *Story, centre *psap.PSAP, enter <-chan string) {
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
			contact, ended = call.Contact(), call.Ended()
			Must(call.Answer(PSAPPitch))
			story.Tell("The PSAP answers a call from %s.", must(call.Address()))
		case status := <-outcome:
			story.Tell("The callback gets the answer %d.", status)
		case <-ended:
			ended = nil
			story.Tell("The call has ended, after %d packets of audio.", call.Reception().Packets)
		case <-enter:
			if ended != nil {
				Must(call.Hangup())
			} else if contact != "" {
				call = must(centre.CallBack(contact, PSAPPitch))
				ended, outcome = call.Ended(), call.Outcome()
				story.Tell("The PSAP calls back.")
			}
		}
	}
}

// Enter replaces this process with a command on a host of the lab that is up.
// If the command is one of ours, it is this executable under that name.
func Enter(host string, command []string, ours bool) error {
	doorways, err := findLab()
	if err != nil {
		return err
	}
	way, found := doorways[host]
	if !found {
		return fmt.Errorf("there is no host %q; there are %s", host, strings.Join(slices.Sorted(maps.Keys(doorways)), ", "))
	}
	path := "/proc/self/exe"
	if !ours {
		if path, err = exec.LookPath(command[0]); err != nil {
			return err
		}
	}
	namespace, err := os.Open(way.Namespace)
	if err != nil {
		return err
	}
	runtime.LockOSThread()
	if err := errors.Join(unix.Setns(int(namespace.Fd()), unix.CLONE_NEWNET), os.Chdir(way.Directory)); err != nil {
		return err
	}
	// So that sos keeps its connections in the lab, and not on this machine.
	return unix.Exec(path, command, append(os.Environ(), "SOS_STATE_DIR="+way.Directory+"/sos"))
}

func findLab() (doorways map[string]doorway, err error) {
	if os.Geteuid() != 0 {
		return nil, errors.New("entering the lab takes root: try sudo")
	}
	conn, err := net.DialUnix("unix", nil, rendezvous)
	if err != nil {
		return nil, errors.New("no lab is up: start one with `emsvc-lab up`")
	}
	file, err := conn.File()
	if err = errors.Join(err, conn.Close()); err != nil {
		return nil, err
	}
	defer file.Close()
	if peer, err := unix.GetsockoptUcred(int(file.Fd()), unix.SOL_SOCKET, unix.SO_PEERCRED); err != nil || peer.Uid != 0 {
		return nil, errors.New("what claims to be the lab does not run as root")
	}
	err = json.NewDecoder(file).Decode(&doorways)
	return doorways, err
}
