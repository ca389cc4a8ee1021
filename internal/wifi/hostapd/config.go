package hostapd

import (
	"errors"
	"math"
	"path/filepath"
	"slices"

	"github.com/emsvc/emsvc/internal/daemon/config"
	"github.com/emsvc/emsvc/internal/wifi/anqp"
	"github.com/emsvc/emsvc/internal/wifi/wpactrl"
)

// firstFreeID is the lowest ANQP ID for the service table, which leaves the lower ones for IEEE to assign. vendorID is
// the ID of the vendor-specific element.
const firstFreeID, vendorID = 1024, 56797

// Config is a relay's [hostapd] table.
type Config struct {
	// ControlDir is hostapd's ctrl_interface. Empty leaves hostapd alone.
	ControlDir string `toml:"ctrl_interface"`
	// Files are glob patterns for hostapd's configuration files, in case its command line does not name them.
	Files   []string `toml:"files"`
	TableID anqp.ID  `toml:"service_table_id"`
}

// Defaults returns the settings that match the paths of Debian and OpenWrt.
func Defaults() Config {
	return Config{ControlDir: "/var/run/hostapd", Files: []string{"/var/run/hostapd-*.conf", "/etc/hostapd/*.conf"}, TableID: anqp.DefaultTableID}
}

// Check validates the settings and resolves relative paths.
func (c *Config) Check(file config.File) (err error) {
	table := config.Key{"hostapd"}
	c.ControlDir = file.Resolve(c.ControlDir)
	for i, pattern := range c.Files {
		if _, bad := filepath.Match(pattern, ""); bad != nil {
			err = errors.Join(err, file.Errorf(table.In("files"), "%q is neither a path nor a pattern", pattern))
		}
		c.Files[i] = file.Resolve(pattern)
	}
	if c.TableID < firstFreeID || slices.Contains([]anqp.ID{vendorID - 1, vendorID, math.MaxUint16}, c.TableID) {
		err = errors.Join(err, file.Errorf(table.In("service_table_id"), "must be from %d to 65534, and neither it nor the next may be %d", firstFreeID, vendorID))
	}
	return err
}

func (c Config) socket(name string) wpactrl.Socket {
	return wpactrl.Socket(filepath.Join(c.ControlDir, name))
}
