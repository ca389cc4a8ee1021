package doctor

import (
	"io/fs"
	"time"

	"github.com/emsvc/emsvc/internal/node"
	"github.com/emsvc/emsvc/internal/wifi/hostapd"
)

// Facts are all that is judged. Exactly one of Relay and PONA is set.
type Facts struct {
	Config node.Config
	Kernel Kernel
	// Lacks are the capabilities that the daemon needs and this process does not have.
	Lacks       []string
	State, Pins Directory
	node.Inspection
	Isolation map[string]hostapd.Isolation // by port
	Clock     Clock
	Key       KeyFile
	// Daemon is its status, or else DaemonErr says why there is none.
	Daemon    *node.Status
	DaemonErr error
	Listeners []Listener // tried only while no daemon runs

	Relay *Relay
	PONA  *PONA
}

// Kernel is what probing has shown. An error that matches [fs.ErrPermission] shows nothing.
type Kernel struct {
	Release  string
	Features []Feature
	// Rehearsal is the outcome of loading the real datapath and attaching it in a namespace of our own.
	Rehearsal error
}

// Feature is something that the daemon needs of the kernel.
type Feature struct {
	Name  string
	Needs string // the version or the option that brings it
	Err   error
}

// Directory describes a directory, or the nearest above it that exists.
type Directory struct {
	Exists, Empty bool
	FileSystem    uint32 // as statfs names it
	Free          uint64
	Unwritable    error
}

// Clock is the machine's.
type Clock struct {
	Now          time.Time
	Synchronised bool
}

// KeyFile is a relay's key file, or the site's secret.
type KeyFile struct {
	Path string // empty for a relay that has none
	Mode fs.FileMode
	Err  error
}

// Listener is an address that the daemon will listen on.
type Listener struct {
	Key, Network, Address string
	Vital                 bool // the daemon does not start without it
	Err                   error
}

// Relay is what only a relay has.
type Relay struct{ AsksSwitch bool }

// PONA is what only a PONA has.
type PONA struct {
	Clustered    bool
	Files        error // of reading the passwords, certificates and boundaries that the configuration names
	Certificates []Certificate
	Routes       []Route
	TestRoutes   bool
	Advice       []string // on what the configuration allows but is unwise
}

// Certificate is one of the PONA's own.
type Certificate struct {
	Key                 string
	NotBefore, NotAfter time.Time
}

// Route is how a way to a PSAP took an OPTIONS request.
type Route struct {
	URI, Via    string
	Status      int  // 0 without an answer
	Connected   bool // over TCP or TLS
	Unencrypted bool // although TLS was wanted
	Problem     string
}

// Judge weighs the facts.
func Judge(f Facts) *Report {
	r := new(Report)
	for _, check := range []func(*Report){f.kernel, f.privileges, f.directories, f.ports, f.listeners, f.offloads, f.qdiscs, f.isolation, f.keys, f.clock, f.location, f.routes, f.daemon} {
		check(r)
	}
	return r
}

func (f Facts) program() string {
	if f.PONA != nil {
		return "pona"
	}
	return "relay"
}

// graver is a fault if a condition holds, and a warning if not.
func graver(is bool) Level {
	if is {
		return Fault
	}
	return Warning
}
