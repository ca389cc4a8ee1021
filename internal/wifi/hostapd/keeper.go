package hostapd

import (
	"context"
	"errors"
	"fmt"
	"os"
	"reflect"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/emsvc/emsvc/internal/wifi/wpactrl"
)

// refreshInterval bounds how long hostapd is out of date after it has reread its file, which it does silently.
const refreshInterval = 10 * time.Second

var (
	errNoInterworking = errors.New("it was built without interworking (802.11u), so nothing is advertised: install a full build")
	errNoFile         = errors.New("alerts are not in its beacons, since its own elements would be lost: name its configuration in hostapd.files")
)

// Keeper keeps the running hostapds current. It is not safe for concurrent use.
type Keeper struct{ kept map[string]*kept }

// kept is what one BSS has been told.
type kept struct {
	bss     BSS
	socket  os.FileInfo // a hostapd that restarts makes another
	at      time.Time
	touched map[string]bool // the slots that we have set
	running bool
	problem error
}

// State is how advertising on one interface goes.
type State struct {
	Interface string `json:"interface"`
	Reachable bool   `json:"reachable"`
	Problem   string `json:"problem,omitempty"`
}

// Update tells each hostapd what has changed, and returns the state of those that are running.
// A BSS that is no longer wanted stops saying that emergency services are reachable.
func (k *Keeper) Update(ctx context.Context, c Config, wanted []BSS) (states []State) {
	was := k.kept
	k.kept = map[string]*kept{}
	for _, bss := range wanted {
		socket, err := os.Stat(string(c.socket(bss.Interface)))
		if c.ControlDir == "" || err != nil {
			continue
		}
		b := was[bss.Interface]
		if delete(was, bss.Interface); b == nil || !os.SameFile(socket, b.socket) || !socket.ModTime().Equal(b.socket.ModTime()) {
			b = &kept{socket: socket, touched: map[string]bool{}}
		}
		if k.kept[bss.Interface] = b; !b.running || time.Since(b.at) >= refreshInterval || !reflect.DeepEqual(bss, b.bss) {
			b.bss, b.at = bss, time.Now()
			b.running, b.problem = b.tell(ctx, c)
		}
		if b.problem != nil {
			states = append(states, State{Interface: bss.Interface, Problem: b.problem.Error()})
		} else if b.running {
			states = append(states, State{Interface: bss.Interface, Reachable: bss.Reachable})
		}
	}
	for name := range was {
		c.Withdraw(ctx, name)
	}
	return states
}

func set(ctx context.Context, socket wpactrl.Socket, s Setting) error {
	if err := socket.Do(ctx, "SET "+s.Key+" "+s.Value); err != nil {
		return fmt.Errorf("%s: %w", s.slot(), err)
	}
	return nil
}

// enabled is false while hostapd chooses a channel or listens for radar, when it has no beacon to update.
func enabled(ctx context.Context, socket wpactrl.Socket) (bool, error) {
	status, err := socket.Request(ctx, "STATUS")
	if errors.Is(err, unix.ECONNREFUSED) || errors.Is(err, os.ErrNotExist) {
		return false, nil // it has died, and left its socket
	}
	return wpactrl.Fields(status)["state"] == "ENABLED", err
}

func (b *kept) tell(ctx context.Context, c Config) (running bool, _ error) {
	socket := c.socket(b.bss.Interface)
	if up, err := enabled(ctx, socket); !up {
		return false, err
	}
	if err := set(ctx, socket, interworking); errors.Is(err, wpactrl.ErrRefused) {
		return true, errNoInterworking
	} else if err != nil {
		return false, err
	}
	access, err := c.Access(ctx, b.bss.Interface)
	if err != nil {
		return false, err
	}
	pid, _ := socket.Process(ctx) // without it, only the patterns find the file
	own, found := ownSettings(b.bss.Interface, pid, c.Files)
	settings, problem := b.plan(access, own, found)
	for _, s := range settings {
		err, b.touched[s.slot()] = set(ctx, socket, s), true
		if problem = errors.Join(problem, err); err != nil && !errors.Is(err, wpactrl.ErrRefused) {
			return false, err
		}
	}
	return true, errors.Join(problem, socket.Do(ctx, "UPDATE_BEACON"))
}

// plan gives back to the operator what we have nothing for. Without their file, it empties only what it has filled.
func (b *kept) plan(access Access, own section, found bool) ([]Setting, error) {
	settings, problem := b.bss.Settings(access)
	for _, blank := range b.bss.blanks() {
		if _, filled := section(settings).find(blank.slot()); filled {
			continue
		}
		if theirs, ok := own.find(blank.slot()); ok {
			settings = append(settings, theirs)
		} else if found || b.touched[blank.slot()] {
			settings = append(settings, blank)
		}
	}
	if theirs, _ := own.find(keyElements); found {
		settings = append(settings, b.bss.beaconElements(theirs.Value))
	} else if len(b.bss.Alerts) > 0 || b.touched[keyElements] {
		problem = errors.Join(problem, errNoFile)
	}
	return settings, problem
}

// Access asks the running hostapd who can join a BSS.
func (c Config) Access(ctx context.Context, name string) (Access, error) {
	reply, err := c.socket(name).Request(ctx, "GET_CONFIG")
	switch methods := strings.Fields(wpactrl.Fields(reply)["key_mgmt"]); {
	case len(methods) == 0, slices.Contains(methods, "OWE"):
		return Open, err
	case strings.Contains(strings.Join(methods, " "), "EAP"):
		return Enterprise, err
	}
	return Private, err
}

// Withdraw has a BSS stop saying that emergency services are reachable, if it has a hostapd that can.
func (c Config) Withdraw(ctx context.Context, name string) {
	if c.ControlDir == "" {
		return
	}
	socket := c.socket(name)
	if up, _ := enabled(ctx, socket); up && set(ctx, socket, Setting{"esr", "0"}) == nil && set(ctx, socket, Setting{"uesa", "0"}) == nil {
		_ = socket.Do(ctx, "UPDATE_BEACON") // there is nobody left to tell
	}
}
