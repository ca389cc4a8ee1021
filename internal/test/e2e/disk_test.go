package e2e

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/internal/sys/netns"
)

func TestAFullDiskStopsNoCall(t *testing.T) {
	t.Parallel()
	play(t, func(s *lab.Site) {
		const size = 2 << 20
		disk, err := netns.NewMount("tmpfs", "size=2m")
		lab.Must(err)
		s.Defer(func() { disk.Close() })
		host, caller := s.Host("pona"), s.Host("terminal")
		lab.Must(os.Mkdir(filepath.Join(disk.Path(), "state"), 0o700))
		lab.Must(os.Symlink(filepath.Join(disk.Path(), "state"), host.File("state")))
		s.Cable(caller, "eth0", host, "eth1")
		centre := s.Outside(host).PSAP(lab.PSAPAddress)
		pona := host.PONA(`ports = ["eth1"]` + lab.Address + lab.Routing)
		pona.AwaitReady()
		filler := filepath.Join(disk.Path(), "filler")
		fill := func() {
			lab.Expect(errors.Is(os.WriteFile(filler, make([]byte, size), 0o600), syscall.ENOSPC), "the disk is not full")
		}

		fill()
		phone, call := connect(s, caller, centre)
		hangUp(phone, call)
		pona.AwaitAlarm("cannot write to the state directory")
		s.ExpectCallback(phone, centre, call.Contact())

		lab.Must(os.Remove(filler))
		s.Await("the binding is saved", func() bool {
			saved, err := os.ReadFile(host.File("state/bindings.db"))
			return err == nil && bytes.Contains(saved, []byte(call.Contact()[len("sip:"):strings.Index(call.Contact(), "@")]))
		})
		restart(pona, syscall.SIGTERM, fill)
		s.ExpectCallback(phone, centre, call.Contact())
		phone.Stop()
		roundTrip(s, caller, centre)
	})
}
