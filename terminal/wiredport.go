package terminal

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/emsvc/emsvc/internal/sys/lldp"
	"github.com/emsvc/emsvc/internal/util/statefile"
)

// wiredPort learns the LLDP neighbour of a wired interface, for as long as the link stays up. A switch sends LLDP only
// every 30 s, so the neighbour is saved for the next process.
type wiredPort struct {
	netInterface
	learner lldp.Learner
	asker   lldp.Asker

	config     Config
	file, link string
}

type savedNeighbour struct {
	Link string `json:"link"` // changes with a reboot, and when the cable is unplugged
	lldp.ID
}

var neighbourFormat = statefile.Format[savedNeighbour]{Name: "LLDP neighbour", Version: 1}

func newWiredPort(a netInterface, config Config) *wiredPort {
	c := &wiredPort{netInterface: a, asker: lldp.Asker{Source: a.address, Name: "emsvc"}, config: config}
	boot, err := os.ReadFile("/proc/sys/kernel/random/boot_id")
	if err != nil || config.StateDir == "" {
		return c
	}
	c.file = filepath.Join(config.StateDir, "neighbour-"+a.name)
	c.link = fmt.Sprint(strings.TrimSpace(string(boot)), " ", a.ifindex, " ", a.address, " ", a.linkEpoch)
	if saved, err := neighbourFormat.Read(c.file); err == nil && saved.Link == c.link {
		c.learner.Learned.ID = saved.ID
		c.learner.Reset(time.Now())
	}
	return c
}

func (c *wiredPort) receive(n lldp.Neighbour) {
	was := c.learner.Learned.ID
	c.learner.Hear(time.Now(), n)
	if c.learner.Learned.ID != was && c.file != "" {
		if err := neighbourFormat.Write(c.file, savedNeighbour{c.link, c.learner.Learned.ID}); err != nil {
			c.config.Log.Debug("not keeping the LLDP neighbour", "error", err)
		}
	}
}
