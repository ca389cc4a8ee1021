package pona

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net/netip"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/emsvc/emsvc/internal/daemon/config"
	"github.com/emsvc/emsvc/internal/pona/cluster"
	"github.com/emsvc/emsvc/internal/pona/notify"
	"github.com/emsvc/emsvc/sip"
)

// receiptKind tells the other PONAs of a delivery, so that one which picks the call up sends only what is still owed.
const receiptKind cluster.Kind = "receipt"

func (p *PONA) openNotices(c *Config, channels []notify.Channel) {
	const hearOthers = 3 * time.Second
	o := notify.Options{
		Path:      filepath.Join(c.StateDir, "notices.json"),
		Delivered: func(r notify.Receipt, until time.Time) { p.cluster.Put(receiptRecord(r, until)) },
		Trouble:   func(text string) { p.health.raise(noticeTroubled, text) },
	}
	if p.clustered {
		o.Hold = hearOthers
	}
	var err error
	if p.notices, err = notify.Open(o, channels); err != nil {
		p.health.warn("notifications will not survive a restart: " + err.Error())
	}
}

func receiptRecord(r notify.Receipt, until time.Time) cluster.Record {
	return cluster.Record{Kind: receiptKind, Key: string(r), Version: cluster.Version{Stamp: until.UnixNano()}, Expires: until}
}

// announce tells the site of a call that has started, or been picked up. Those who have been told hear nothing more.
func (c *call) announce(e sip.Emergency, began time.Time) {
	p := c.peer.pona
	event := notify.Called
	if c.test {
		event = notify.TestCalled
	}
	if !p.notices.Wants(event) {
		return
	}
	about := &notify.Call{Kind: string(kindOf(e, c.peer.caller)), Service: e.Service, Location: e.Place, Notes: e.Notes, CallbackNumber: e.CallbackNumber, Number: e.Number}
	n := notify.Notice{ID: e.Incident, Event: event, Time: began, PONA: p.self, Call: about}
	if c.test {
		about.CallbackNumber = ""
	}
	go func() {
		if n.Event == notify.Called {
			about.CallbackURI = p.agent.CallbackURI(e.Token)
		}
		p.notices.Post(n)
	}()
}

func (p *PONA) describeNotices(s *Status) {
	counts, alarms := p.notices.Status()
	s.Alarms, s.NoticesWaiting = append(s.Alarms, alarms...), counts.Waiting
	s.Counters["notifications_sent"], s.Counters["notification_failures"], s.Counters["notifications_dropped"] = counts.Sent, counts.Failures, counts.Abandoned
}

// keepAlarmsTold also logs the alarms that nothing else does.
func (p *PONA) keepAlarmsTold(ctx context.Context) {
	var (
		digest notify.Digest
		logged []string
	)
	for tick := time.Tick(time.Second); ; {
		select {
		case <-ctx.Done():
			return
		case <-tick:
		}
		var s Status
		_, s.Alarms = p.notices.Status()
		p.roll.describe(&s)
		for _, alarm := range s.Alarms {
			if !slices.Contains(logged, alarm) {
				p.log.Warn(alarm)
			}
		}
		if logged = s.Alarms; !p.notices.Wants(notify.Alarmed) {
			continue
		}
		if news := digest.Step(time.Now(), p.Status().Alarms); news != nil {
			p.notices.Post(notify.Notice{ID: rand.Text(), Event: notify.Alarmed, Time: time.Now(), PONA: p.self, Alarms: news})
		}
	}
}

// Trial is how a test notification fared on one channel.
type Trial struct {
	Recipient string `json:"recipient"`
	Way       string `json:"way"`
	Address   string `json:"address,omitempty"`
	Problem   string `json:"problem,omitempty"`
}

// TryNotifying sends a test to the named recipients, or else to all, once and from this process.
func (c *Config) TryNotifying(ctx context.Context, names []string) (trials []Trial, err error) {
	for _, name := range names {
		if _, exists := c.Notify[name]; !exists {
			return nil, config.Mistake(fmt.Errorf("there is no [%s]", config.Key{"notify", name}))
		}
	}
	err = c.readSecrets()
	if err != nil || c.Secrets.Err() != nil {
		return nil, errors.Join(err, c.Secrets.Err())
	}
	var agent *sip.Agent
	channels := c.channels(func(ctx context.Context, to sip.Route, text string) error { return agent.Inform(ctx, to, text) })
	channels = slices.DeleteFunc(channels, func(c notify.Channel) bool { return len(names) > 0 && !slices.Contains(names, c.Recipient) })
	if slices.ContainsFunc(channels, func(c notify.Channel) bool { return c.Way == "sip" }) {
		beside := c.agent() // the PONA may be running
		beside.Listen, beside.ListenTLS, beside.Advertise = netip.AddrPortFrom(beside.Listen.Addr(), 0), netip.AddrPort{}, netip.AddrPort{}
		if agent, err = sip.Listen(beside); err != nil {
			return nil, err
		}
		defer func() { err = errors.Join(err, agent.Shutdown(ctx)) }()
	}
	sending, cancel := context.WithTimeout(ctx, notify.Patience)
	defer cancel()
	n, trials := notify.Notice{ID: rand.Text(), Event: notify.Trial, Time: time.Now()}, make([]Trial, len(channels))
	var sends sync.WaitGroup
	for i, channel := range channels {
		sends.Go(func() {
			trials[i] = Trial{Recipient: channel.Recipient, Way: channel.Way, Address: channel.Address}
			if err := channel.Send(sending, n); err != nil {
				trials[i].Problem = err.Error()
			}
		})
	}
	sends.Wait()
	return trials, nil
}
