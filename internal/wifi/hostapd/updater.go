package hostapd

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"reflect"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/emsvc/emsvc/internal/wifi/wpactrl"
)

// refreshInterval is how often unchanged settings are sent again. hostapd loses them without notice when it rereads its
// file.
const refreshInterval = 10 * time.Second

var (
	errNoInterworking = errors.New("it was built without interworking (802.11u), so nothing is advertised: install a full build")
	errNoFile         = errors.New("alerts are not in its beacons, because its own vendor elements would be lost: list its configuration file in hostapd.files")
)

// Updater keeps the settings of running hostapd processes up to date. It is not safe for concurrent use. It holds no
// connections, so it may be used again after a panic.
type Updater struct{ interfaces map[string]*bssState }

// bssState records what was last sent to the hostapd of one BSS.
type bssState struct {
	bss     BSS
	socket  os.FileInfo // changes when hostapd restarts
	at      time.Time
	touched map[string]bool // the slots that we have set
	running bool
	problem error
}

// State is the status of advertising on one interface.
type State struct {
	Interface string `json:"interface"`
	Reachable bool   `json:"reachable"`
	Problem   string `json:"problem,omitempty"`
}

// Update sends changed settings to each hostapd, and returns the state of those that are running. A BSS that is no
// longer wanted stops advertising that emergency services are reachable.
func (u *Updater) Update(ctx context.Context, c Config, wanted []BSS) (states []State) {
	// Entries change in place, so that a panic cannot lose a BSS that must later be withdrawn.
	if u.interfaces == nil {
		u.interfaces = map[string]*bssState{}
	}
	unwanted := maps.Clone(u.interfaces)
	for _, bss := range wanted {
		socket, err := os.Stat(string(c.socket(bss.Interface)))
		if c.ControlDir == "" || err != nil {
			continue
		}
		b := u.interfaces[bss.Interface]
		delete(unwanted, bss.Interface)
		if b == nil || !os.SameFile(socket, b.socket) || !socket.ModTime().Equal(b.socket.ModTime()) {
			b = &bssState{socket: socket, touched: map[string]bool{}}
		}
		u.interfaces[bss.Interface] = b
		if !b.running || time.Since(b.at) >= refreshInterval || !reflect.DeepEqual(bss, b.bss) {
			b.bss, b.at = bss, time.Now()
			b.running, b.problem = b.apply(ctx, c)
		}
		if b.problem != nil {
			states = append(states, State{Interface: bss.Interface, Problem: b.problem.Error()})
		} else if b.running {
			states = append(states, State{Interface: bss.Interface, Reachable: bss.Reachable})
		}
	}
	for name := range unwanted {
		c.Withdraw(ctx, name)
		delete(u.interfaces, name)
	}
	return states
}

func set(ctx context.Context, socket wpactrl.Socket, s Setting) error {
	if err := socket.Do(ctx, "SET "+s.Key+" "+s.Value); err != nil {
		return fmt.Errorf("%s: %w", s.slot(), err)
	}
	return nil
}

// enabled reports whether the BSS is up. It is not while hostapd selects a channel or checks for radar, and then has no
// beacon to update.
func enabled(ctx context.Context, socket wpactrl.Socket) (bool, error) {
	status, err := socket.Request(ctx, "STATUS")
	if errors.Is(err, unix.ECONNREFUSED) || errors.Is(err, os.ErrNotExist) {
		return false, nil // it has died, and left its socket
	}
	return wpactrl.Fields(status)["state"] == "ENABLED", err
}

// apply sends all settings to hostapd, and has it rebuild its beacon.
func (b *bssState) apply(ctx context.Context, c Config) (running bool, _ error) {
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
		b.touched[s.slot()] = true
		err := set(ctx, socket, s)
		problem = errors.Join(problem, err)
		if err != nil && !errors.Is(err, wpactrl.ErrRefused) {
			return false, err
		}
	}
	return true, errors.Join(problem, socket.Do(ctx, "UPDATE_BEACON"))
}

// plan returns the settings to send. Where we have no value, it restores the one in the operator's file. If that file
// was not found, it clears only what we set earlier.
func (b *bssState) plan(access Access, own section, found bool) ([]Setting, error) {
	settings, problem := b.bss.Settings(access)
	for _, blank := range b.bss.blanks() {
		if _, filled := section(settings).find(blank.slot()); filled {
			continue
		}
		if configured, ok := own.find(blank.slot()); ok {
			settings = append(settings, configured)
		} else if found || b.touched[blank.slot()] {
			settings = append(settings, blank)
		}
	}
	if configured, _ := own.find(keyElements); found {
		settings = append(settings, b.bss.beaconElements(configured.Value))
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

// Withdraw makes a BSS stop advertising that emergency services are reachable. It ignores errors.
func (c Config) Withdraw(ctx context.Context, name string) {
	if c.ControlDir == "" {
		return
	}
	socket := c.socket(name)
	if up, _ := enabled(ctx, socket); !up {
		return
	}
	for _, key := range []string{"esr", "uesa"} {
		if err := set(ctx, socket, Setting{key, "0"}); err != nil {
			return
		}
	}
	_ = socket.Do(ctx, "UPDATE_BEACON") // The caller could do nothing about a failure.
}
