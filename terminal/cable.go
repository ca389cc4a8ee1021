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

// cable is a wired interface, for as long as its link stays up. A switch speaks
// only every 30 s, so what one process hears is kept for the next.
type cable struct {
	attachment
	learner lldp.Learner
	asker   lldp.Asker

	config     Config
	path, link string
}

type savedNeighbour struct {
	Link string `json:"link"` // differs after a reboot, and after the cable was out
	lldp.ID
}

var neighbourFormat = statefile.Format[savedNeighbour]{Name: "LLDP neighbour", Version: 1}

func newCable(a attachment, config Config) *cable {
	c := &cable{attachment: a, asker: lldp.Asker{Source: a.address, Name: "emsvc"}, config: config}
	boot, err := os.ReadFile("/proc/sys/kernel/random/boot_id")
	if err != nil || config.StateDir == "" {
		return c
	}
	c.path = filepath.Join(config.StateDir, "neighbour-"+a.name)
	c.link = fmt.Sprint(strings.TrimSpace(string(boot)), " ", a.ifindex, " ", a.address, " ", a.joined)
	if saved, err := neighbourFormat.Read(c.path); err == nil && saved.Link == c.link {
		c.learner.Learned.ID = saved.ID
		c.learner.Reset(time.Now())
	}
	return c
}

func (c *cable) hear(n lldp.Neighbour) {
	was := c.learner.Learned.ID
	if c.learner.Hear(time.Now(), n); c.learner.Learned.ID != was && c.path != "" {
		if err := neighbourFormat.Write(c.path, savedNeighbour{c.link, c.learner.Learned.ID}); err != nil {
			c.config.Log.Debug("not keeping the LLDP neighbour", "error", err)
		}
	}
}
