package doctor

import (
	"io/fs"
	"time"

	"github.com/emsvc/emsvc/internal/node"
	"github.com/emsvc/emsvc/internal/wifi/hostapd"
)

// Facts are the input of [Judge]. Exactly one of Relay and PONA is set.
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
	// Daemon is the running daemon's status. If it is nil, DaemonErr says why.
	Daemon    *node.Status
	DaemonErr error
	Listeners []Listener // tried only while no daemon runs

	Relay *Relay
	PONA  *PONA
}

// Kernel holds the results of probing the kernel. An error that matches [fs.ErrPermission] means that the result is
// unknown.
type Kernel struct {
	Release  string
	Features []Feature
	// TrialLoad is the result of loading the real datapath and attaching it in a private network namespace.
	TrialLoad error
}

// Feature is something that the daemon needs of the kernel.
type Feature struct {
	Name  string
	Needs string // the version or the option that brings it
	Err   error
}

// Directory describes a directory. If that does not exist, the file system's fields describe its nearest existing
// parent.
type Directory struct {
	Exists, Empty bool
	FileSystem    uint32 // as statfs names it
	Free          uint64
	Unwritable    error
}

// Clock is the state of the system clock.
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

// Relay holds the facts that apply only to a relay.
type Relay struct{ AsksSwitch bool }

// PONA holds the facts that apply only to a PONA.
type PONA struct {
	Clustered    bool
	Files        error // of reading the passwords, certificates and boundaries that the configuration names
	Certificates []Certificate
	Routes       []Route
	TestRoutes   bool
	Advice       []string // warnings about settings that are valid but unwise
}

// Certificate is the validity of one of the PONA's TLS certificates. Key is its configuration key.
type Certificate struct {
	Key                 string
	NotBefore, NotAfter time.Time
}

// Route is the result of sending SIP OPTIONS over one route to a PSAP.
type Route struct {
	URI, Via    string
	Status      int  // 0 without an answer
	Connected   bool // over TCP or TLS
	Unencrypted bool // although TLS was wanted
	Problem     string
}

// Judge runs every check on the facts.
func Judge(f Facts) *Report {
	r := new(Report)
	checks := []func(*Report){
		f.kernel, f.privileges, f.directories, f.ports, f.listeners, f.offloads, f.qdiscs,
		f.isolation, f.keys, f.clock, f.location, f.routes, f.daemon,
	}
	for _, check := range checks {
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

// faultIf returns Fault if a condition holds, and otherwise Warning.
func faultIf(is bool) Level {
	if is {
		return Fault
	}
	return Warning
}
