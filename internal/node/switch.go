package node

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/sys/lldp"
	"github.com/emsvc/emsvc/internal/util/statefile"
	"github.com/emsvc/emsvc/location"
)

// switchPatience is how long a switch that ignores our asking may take to speak by itself.
const switchPatience = 65 * time.Second

// LLDPMode is whether a relay learns its location from its switch.
type LLDPMode string

// The modes.
const (
	LLDPOff    LLDPMode = "off"
	LLDPListen LLDPMode = "listen"
	LLDPAsk    LLDPMode = "ask"
)

// UnmarshalText implements [encoding.TextUnmarshaler].
func (m *LLDPMode) UnmarshalText(text []byte) error {
	if *m = LLDPMode(text); *m != LLDPOff && !m.on() {
		return fmt.Errorf("%q is not one of %q, %q, %q", text, LLDPAsk, LLDPListen, LLDPOff)
	}
	return nil
}

func (m LLDPMode) on() bool { return m == LLDPListen || m == LLDPAsk }

var switchFormat = statefile.Format[lldp.Learned]{Name: "switch's location", Version: 1}

func switchPath(c Config) string { return filepath.Join(c.StateDir, "switch.json") }

// uplinkSwitch is what a relay hears of the switch that its uplink is plugged into.
type uplinkSwitch struct {
	mode    LLDPMode
	learner lldp.Learner
	port    uint16 // the last uplink that could be believed
	since   time.Time

	// These are set while it listens.
	ifindex int
	socket  *lldp.Socket
	stop    context.CancelFunc
	asker   lldp.Asker
	problem error
}

// SwitchStatus is the uplink's switch, and where it says that the relay is.
type SwitchStatus struct {
	lldp.Learned
	Heard bool `json:"heard"` // or else only remembered
}

func (n *Node) rememberSwitch() {
	learned, err := switchFormat.Read(switchPath(n.config))
	if err = errors.Join(err, learned.Location.Check()); err == nil {
		n.lldp.learner.Learned, n.saved.learned = learned, learned
	} else if !errors.Is(err, os.ErrNotExist) {
		n.log.Warn("learning the location afresh", "error", err)
	}
	n.lldp.since = n.started
}

// ownLocation is the configured location, completed by the switch as far as they agree.
func (n *Node) ownLocation() location.Location {
	if !n.lldp.mode.on() {
		return n.config.Location
	}
	return n.lldp.learner.Learned.Location.Refine(n.config.Location)
}

// followSwitch keeps listening on the uplink, and nowhere else.
func (n *Node) followSwitch(ctx context.Context, now time.Time) {
	s := &n.lldp
	// A terminal can pose as a way up when there is no other, but not as an authenticated one.
	if n.state.Trusted || n.fixed != nil || n.credentials == nil {
		s.port = n.state.Uplink.Port
	}
	p, ifindex := n.portNumbered(s.port), 0
	if s.mode.on() && p != nil && p.up && p.medium == chain.MediumEthernet {
		ifindex = p.index
	}
	if ifindex != s.ifindex {
		if s.stop != nil {
			s.stop()
		}
		s.learner.Reset(now)
		s.ifindex, s.socket, s.stop, s.problem, s.since = ifindex, nil, nil, nil, now
	}
	if ifindex != 0 && s.socket == nil {
		s.problem = n.listenToSwitch(ctx, p)
	}
	if s.socket != nil && s.mode == LLDPAsk {
		s.socket.Send(ifindex, s.asker.Due(now, s.learner.Confirmed(now)))
	}
}

func (n *Node) listenToSwitch(ctx context.Context, p *port) (err error) {
	s := &n.lldp
	if s.socket, err = lldp.Listen(p.index); err != nil {
		return err
	}
	ctx, s.stop = context.WithCancel(ctx)
	s.asker = lldp.Asker{Source: p.settings.Address, Name: "emsvc-relay"}
	go s.socket.Serve(ctx, func(_ int, neighbour lldp.Neighbour) {
		n.act(func(now time.Time) {
			if ctx.Err() != nil {
				return // no longer the uplink
			}
			was := s.learner.Learned
			if s.learner.Hear(now, neighbour); !reflect.DeepEqual(was, s.learner.Learned) {
				n.log.Info("learned by LLDP", "switch", s.learner.Learned.ID)
				n.problems.ports = n.syncPorts()
			}
		})
	})
	return s.socket.Join(p.index)
}

func (n *Node) switchStatus(now time.Time) *SwitchStatus {
	if l := &n.lldp.learner; n.lldp.mode.on() && l.Learned.ID != (lldp.ID{}) {
		return &SwitchStatus{Learned: l.Learned, Heard: l.Confirmed(now)}
	}
	return nil
}

func (n *Node) switchAlarms(now time.Time, raise func(bool, string)) {
	s, learned := &n.lldp, n.lldp.learner.Learned
	if !s.mode.on() {
		return
	}
	waited, known := now.Sub(s.since) > switchPatience, !learned.Location.IsZero()
	raise(s.problem != nil, fmt.Sprint("listening for LLDP: ", s.problem))
	raise(s.learner.Contested(now), "several switches are heard on the uplink, so no new one is believed: something between floods LLDP")
	raise(waited && !known, "the uplink's switch gives no location by LLDP-MED")
	raise(waited && known && !s.learner.Confirmed(now), fmt.Sprintf("switch %s is no longer heard: the location that it gave is kept", learned.ID))
	raise(learned.Doubt != "", "in the switch's location, "+learned.Doubt)
	raise(!learned.Location.Contains(n.config.Location), "[location] is used, but the switch says: "+learned.Location.String())
}
