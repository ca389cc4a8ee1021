// Package gateway takes emergency calls from ordinary SIP phones, and makes them again as EmSvc calls.
//
// Each call gets a line: a terminal that speaks for the phone, and stays for the callback. Beside a node, a line's
// frames go to that node's datapath through a TAP device, which takes them as the phone's own, from the phone's port.
// Elsewhere they leave the machine as any terminal's do, and all that they say of the phone is a claim.
package gateway

import (
	"context"
	"errors"
	"log/slog"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/emsvc/emsvc/internal/daemon/sdnotify"
	"github.com/emsvc/emsvc/internal/sys/dscp"
	"github.com/emsvc/emsvc/sip"
)

const (
	// A survey finds the phones that have moved. At the start they come faster, until there is a way up.
	surveyInterval, firstSurvey = time.Second, 10 * time.Millisecond
	// farewell is how long a gateway that stops waits for phones to confirm their hang-ups.
	farewell = 2 * time.Second
)

// Config configures a [Gateway].
type Config struct {
	Listen   netip.AddrPort
	StateDir string
	// Phones may call. With none, those on this machine's links and those with private addresses may.
	Phones []netip.Prefix
	// PBXs are believed when they say which phone is calling.
	PBXs []netip.Prefix
	Plan DialPlan
	// Timeout is how long a call looks for a PONA before the phone is told to try elsewhere. Zero is for ever.
	Timeout    time.Duration
	Interfaces []string
	SiteKey    *[32]byte
	Ethertype  uint16
	Log        *slog.Logger
}

// Gateway serves the phones that can reach one machine.
type Gateway struct {
	config Config
	agent  *sip.Agent
	wire   *wire
	health health
	ctx    context.Context
	stop   context.CancelFunc
	// running counts the lines, until each has hung up and saved itself.
	running   sync.WaitGroup
	surveying sdnotify.Loop

	messages budget[netip.Addr]
	dialling *dialling

	mu    sync.Mutex
	lines []*line // oldest first
}

// Open starts a gateway, with the lines that an earlier one has left.
func Open(config Config) (_ *Gateway, err error) {
	g := &Gateway{config: config, health: health{log: config.Log}, messages: budget[netip.Addr]{rate: messageRate}, dialling: newDialling()}
	g.ctx, g.stop = context.WithCancel(context.Background())
	if g.wire, err = openWire(config, g.eachLine); err != nil {
		return nil, err
	}
	g.wire.survey(readTables())
	ready := make(chan struct{})
	defer close(ready)
	g.agent, err = sip.Listen(sip.Config{
		Listen: config.Listen, DSCP: uint8(dscp.Signalling), Ready: ready, Phones: g.admit, Callback: g.serveInvite, Message: g.serveMessage,
		Trouble: func(kind sip.Trouble, _ string) {
			if kind == sip.MalformedMessage {
				g.health.count(malformed)
			}
		},
	})
	if err != nil {
		return nil, errors.Join(err, g.wire.close())
	}
	g.restoreLines()
	return g, nil
}

// Loops has the survey, which needs the locks that calls need.
func (g *Gateway) Loops() []sdnotify.Watch { return []sdnotify.Watch{g.surveying.Watch("survey")} }

// Run serves until ctx ends, and then hangs up. Callbacks are left for the next gateway.
func (g *Gateway) Run(ctx context.Context) error {
	for pause := firstSurvey; ctx.Err() == nil; pause = min(pause*3/2, surveyInterval) {
		g.surveying.Work()
		select {
		case <-ctx.Done():
		case <-time.After(pause):
			g.survey()
		}
	}
	g.mu.Lock()
	g.stop()
	g.mu.Unlock()
	g.running.Wait()
	leaving, cancel := context.WithTimeout(context.Background(), farewell)
	defer cancel()
	return errors.Join(g.agent.Shutdown(leaving), g.wire.close())
}

func (g *Gateway) survey() {
	t := readTables()
	g.wire.survey(t)
	g.eachLine(func(l *line) { l.follow(t) })
}

func (g *Gateway) eachLine(f func(*line)) {
	g.mu.Lock()
	lines := slices.Clone(g.lines)
	g.mu.Unlock()
	for _, l := range lines {
		if l.opened.Load() {
			f(l)
		}
	}
}

func within(networks []netip.Prefix, address netip.Addr) bool {
	return slices.ContainsFunc(networks, func(p netip.Prefix) bool { return p.Contains(address.WithZone("")) })
}

// admit is asked of each message before it is parsed. A PBX speaks for many phones, whose calls are limited each.
func (g *Gateway) admit(from netip.Addr) bool {
	if within(g.config.PBXs, from) || g.messages.spend(time.Now(), from) {
		return true
	}
	g.health.raise(flooded, "a phone sends too much, and some of it is dropped: "+from.String())
	return false
}

// serves keeps a gateway on a router from taking calls from the Internet, in the site's name.
func (g *Gateway) serves(from netip.Addr) bool {
	if within(g.config.PBXs, from) {
		return true
	} else if g.config.Phones != nil {
		return within(g.config.Phones, from)
	}
	return from.IsPrivate() || from.IsLinkLocalUnicast() || pathTo(from).reach != routed
}

// identify finds out who sends an INVITE or a MESSAGE, or why it is refused.
func (g *Gateway) identify(to sip.Callee) (caller, sip.Refusal) {
	request := to.Request()
	target, isEmergency := g.config.Plan.target(request.Recipient, request.To().Address)
	if !isEmergency {
		g.health.count(notEmergency)
		return caller{}, sip.NotFound
	} else if !g.serves(to.Source) {
		g.health.raise(stranger, "a call was refused because --phones does not have its address: "+to.Source.String())
		return caller{}, sip.TryAnother
	}
	c := readCaller(request, within(g.config.PBXs, to.Source))
	if c.Target = target; c.Route == byStranger {
		g.health.raise(unlistedPBX, "a call had no room, because it came through a PBX that --pbx does not list: "+to.Source.String())
	}
	c.locate(g.wire.besideNode())
	return c, 0
}

// openLine returns nil if the phone must try elsewhere.
func (g *Gateway) openLine(c caller) *line {
	l := g.addLine(c)
	if l == nil {
		g.health.raise(tooManyCalls, "a call was refused because its phone makes too many, or the gateway is full: "+c.Peer.Addr().String())
	} else if !l.open(readTables()) {
		return nil
	}
	return l
}

func (g *Gateway) serveInvite(in *sip.Incoming) {
	c, why := g.identify(in.Callee)
	if why != 0 {
		in.Refuse(why)
		return
	}
	if c.readLocation(in.Location()) != nil {
		g.health.count(badLocation)
	}
	in.Refuse(sip.TryAnother) // unless it is answered
	if l := g.openLine(c); l != nil {
		l.dial(in)
	}
}
