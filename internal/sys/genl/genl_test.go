package genl

import (
	"testing"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/emsvc/emsvc/internal/test/testenv"
)

func TestTheKernelsOwnFamilyIsFound(t *testing.T) {
	family, err := Find("nlctrl")
	testenv.Check(t, err)
	if family.id != unix.GENL_ID_CTRL {
		t.Errorf("its id is %d", family.id)
	}
	socket, err := nl.Subscribe(unix.NETLINK_GENERIC)
	testenv.Check(t, err)
	defer socket.Close()
	testenv.Check(t, family.Join(socket, "notify"))
	if family.Join(socket, "nonesuch") == nil {
		t.Error("it has joined a group that does not exist")
	}
	if _, err := Find("nonesuch"); err == nil {
		t.Error("it has found a family that does not exist")
	}
}
