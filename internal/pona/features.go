package pona

import (
	"context"
	"crypto/tls"
	"fmt"
	"net/http"
	"net/netip"
	"path/filepath"
	"slices"
	"time"

	"github.com/emsvc/emsvc/internal/alerting/origin"
	"github.com/emsvc/emsvc/internal/daemon/task"
	"github.com/emsvc/emsvc/internal/pona/access"
	"github.com/emsvc/emsvc/internal/pona/call"
	"github.com/emsvc/emsvc/internal/pona/calllog"
	"github.com/emsvc/emsvc/internal/pona/conf"
	"github.com/emsvc/emsvc/internal/pona/ha"
	"github.com/emsvc/emsvc/internal/pona/health"
	"github.com/emsvc/emsvc/internal/pona/lis"
	"github.com/emsvc/emsvc/internal/pona/notify"
)

// This file wires the optional features in. A new feature is constructed in openFeatures, and adds itself to the lists that follow.

// openFeatures constructs the features, and reads their stored state. It opens no socket, and cannot fail.
func (p *PONA) openFeatures(c *conf.Config) {
	p.lis.Bindings, p.lis.Locator, p.lis.Agent, p.lis.Health = p.bindings, p.locator, p.agent, p.health
	p.lis.Listening = p.locationServerAddress
	p.lis.Settings = func() *lis.Settings { return &p.settings().LIS }
	p.openCallLog(c)
	p.openNotifier(c)
	p.alerts = origin.New(origin.Deps{
		StateDir: c.StateDir,
		Settings: func() *origin.Settings { return &p.settings().Alerts },
		Publish:  p.node.Publish,
		Share:    p.cluster.Put,
		Dial:     p.platform.Dial,
		Health:   p.health,
		Log:      p.log,
	})
	p.access = access.Open(access.Deps{
		Settings:  func() *access.Settings { return &p.settings().Access },
		Publish:   p.locator.PublishAdmission,
		WindowEnd: p.bindings.WindowEnd,
		Listen:    p.platform.Listen,
		Dial:      p.platform.Dial,
		Health:    p.health,
		Log:       p.log,
	})
}

func (p *PONA) openCallLog(c *conf.Config) {
	var err error
	p.records.Log, err = calllog.Open(filepath.Join(c.StateDir, calllog.FileName), c.Calls.Keep)
	if err != nil {
		p.health.RaiseUntilRestart("call_log", "call records are kept in memory only: "+err.Error()+"; check the state directory, and restart the PONA")
	}
}

func (p *PONA) openNotifier(c *conf.Config) {
	// In a cluster, the notices that the previous process left wait this long for another PONA's receipt.
	const receiptTimeout = 3 * time.Second
	options := notify.Options{
		Path:      filepath.Join(c.StateDir, "notices.json"),
		Delivered: func(r notify.Receipt, until time.Time) { p.cluster.Put(ha.ReceiptRecord(string(r), until)) },
		Trouble:   func(text string) { p.health.Raise(health.NoticeQueueFailed, text) },
	}
	if len(c.Cluster.Servers) > 0 {
		options.Hold = receiptTimeout
	}
	var err error
	p.notices, err = notify.Open(options, c.Channels(p.agent.Inform, p.platform.Dial))
	if err != nil {
		p.health.RaiseUntilRestart("notice_store", "notifications will not survive a restart: "+err.Error()+"; check the state directory, and restart the PONA")
	}
}

// observers returns the features that follow calls.
func (p *PONA) observers() []call.NamedObserver {
	return []call.NamedObserver{
		{Name: "the call log", Observer: &p.records},
		{Name: "the notifier", Observer: notify.Observer{Queue: p.notices, CallbackURI: p.agent.CallbackURI, Health: p.health}},
		{Name: "emergency network access", Observer: p.access},
	}
}

// recordSets returns the features that share records with the other PONAs.
func (p *PONA) recordSets() []ha.RecordSet {
	return []ha.RecordSet{
		ha.ReceiptSet(p.notices),
		{Name: "the public alerts", Kinds: origin.RecordKinds, All: p.alerts.Records, Merge: p.alerts.Merge},
	}
}

func (p *PONA) featureTasks() []task.Task {
	writeFailed := func(err error) {
		p.health.Raise(health.RecordFailed, "call records cannot be written: "+err.Error()+"; check the state directory's free space and permissions")
	}
	always := []task.Task{
		{Name: "call log", Run: task.Loop(func(ctx context.Context) { p.records.Log.Run(ctx, writeFailed) })},
		{Name: "notifier", Run: task.Loop(p.notices.Run)},
		p.notices.AlarmTask(p.node.Address(), func() []string { return p.Status().Alarms }),
	}
	return slices.Concat(always, p.alerts.Tasks(), p.access.Tasks(), p.httpTasks(), p.consoleTasks())
}

func (p *PONA) reloadFeatures(c *conf.Config) {
	p.records.Log.Keep(c.Calls.Keep)
	p.notices.SetChannels(c.Channels(p.agent.Inform, p.platform.Dial))
	p.alerts.SettingsChanged()
	p.advertiseAlertURL()
}

// httpTasks returns the task of the listener for other systems, if there is one. While it is down, calls go without an HTTP location URI.
func (p *PONA) httpTasks() []task.Task {
	config, listener := p.config.Load().HTTP, &p.httpListener
	if !config.Listen.IsValid() {
		return nil
	}
	listener.Address, listener.Listen, listener.Log = config.Listen.AddrPort, p.platform.Listen, p.log
	listener.OnListen = p.advertiseAlertURL
	if config.Certificate != "" {
		listener.Certificate = func() *tls.Certificate { return p.config.Load().Secrets.HTTPCertificate }
	}
	mux := http.NewServeMux()
	p.lis.AddRoutes(mux)
	p.alerts.AddRoutes(mux)
	return []task.Task{{Name: "location server", CallsReady: true, Run: func(ctx context.Context) error {
		if err := listener.Run(ctx, mux); err != nil {
			return fmt.Errorf("locations are not served over HTTP: %w; check http.listen", err)
		}
		return nil
	}}}
}

// locationServerAddress returns the address for HTTP location URIs, or the zero value if there is none.
// Frames are served just before the listeners start. A call in that moment gets the address that is about to be served.
func (p *PONA) locationServerAddress() netip.AddrPort {
	starting := !p.featuresStarted.Load() // This is read first, because the listener may start meanwhile.
	if at := p.httpListener.Listening(); at.IsValid() || !starting {
		return at
	}
	c := p.config.Load()
	lacksCertificate := c.HTTP.Certificate != "" && c.Secrets.HTTPCertificate == nil
	if lacksCertificate || c.HTTP.Listen.Port() == 0 {
		return netip.AddrPort{}
	}
	return c.HTTP.Listen.AddrPort
}

// advertiseAlertURL tells the access points where stations can fetch an alert.
func (p *PONA) advertiseAlertURL() {
	p.node.ServeAlertsUnder(p.lis.URL(netip.IPv4Unspecified(), origin.Path))
}
