package bpf

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"

	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"
)

// Interface indexes mean something in one network namespace only, so the pins record theirs.
const homePrefix = "netns-"

func currentHome() (string, error) {
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return "", err
	}
	defer unix.Close(fd)
	cookie, err := unix.GetsockoptUint64(fd, unix.SOL_SOCKET, unix.SO_NETNS_COOKIE)
	return homePrefix + strconv.FormatUint(cookie, 10), err
}

// moveIn claims the pins for this namespace, and reports whether they were another's. That must have let go of them.
func (p *pins) moveIn() (moved bool, err error) {
	home, err := currentHome()
	if err != nil {
		return false, err
	}
	here := filepath.Join(p.dir, home)
	others, err := p.named(homePrefix)
	if exists(here) || err != nil {
		return false, err
	}
	if len(others) > 0 && p.hasLiveLink() {
		return false, fmt.Errorf("pin directory %s is attached in another network namespace: run this there", p.dir)
	}
	for _, other := range others {
		err = errors.Join(err, os.RemoveAll(filepath.Join(p.dir, hooksDir)), os.Remove(other))
	}
	return len(others) > 0, errors.Join(err, os.Mkdir(here, 0o700))
}

func (p *pins) hasLiveLink() (live bool) {
	hooks, _ := os.ReadDir(filepath.Join(p.dir, hooksDir)) // absent: nothing is attached
	for _, hook := range hooks {
		if pinned, err := link.LoadPinnedLink(filepath.Join(p.dir, hooksDir, hook.Name()), nil); err == nil {
			live = live || linkedTo(pinned) != 0
			_ = pinned.Close() // the pin keeps it
		}
	}
	return live
}
