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

// Interface indexes are valid in only one network namespace, so the pin directory records its namespace.
const netnsPrefix = "netns-"

func currentNetns() (string, error) {
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return "", err
	}
	defer unix.Close(fd)
	cookie, err := unix.GetsockoptUint64(fd, unix.SOL_SOCKET, unix.SO_NETNS_COOKIE)
	return netnsPrefix + strconv.FormatUint(cookie, 10), err
}

// claimForNetns records the current network namespace in the pin directory, and reports whether it replaced another. It
// fails if the pins are still attached in that other namespace.
func (p *pins) claimForNetns() (moved bool, err error) {
	netns, err := currentNetns()
	if err != nil {
		return false, err
	}
	here := filepath.Join(p.dir, netns)
	others, err := p.named(netnsPrefix)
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
	hooks, _ := os.ReadDir(filepath.Join(p.dir, hooksDir)) // If the directory is missing, nothing is attached.
	for _, hook := range hooks {
		if pinned, err := link.LoadPinnedLink(filepath.Join(p.dir, hooksDir, hook.Name()), nil); err == nil {
			live = live || linkedTo(pinned) != 0
			_ = pinned.Close() // The pin keeps the link alive.
		}
	}
	return live
}
