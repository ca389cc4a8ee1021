package station

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/emsvc/emsvc/internal/wifi/anqp"
	"github.com/emsvc/emsvc/terminal"
)

// Timeouts say how long a [Joiner] waits at each step before it tries another network.
type Timeouts struct {
	Link        time.Duration // for a node on the link to offer to take the call
	Offer       time.Duration // for a PONA to answer, once a node has made an offer
	Association time.Duration // for the access point to admit the station
	Poll        time.Duration // between checks of the call's progress
}

// DefaultTimeouts let a call try three rogue networks within the 30 s that sos waits by default.
func DefaultTimeouts() Timeouts {
	return Timeouts{Link: 3 * time.Second, Offer: 6 * time.Second, Association: 6 * time.Second, Poll: 100 * time.Millisecond}
}

// Joiner joins a Wi-Fi network for a call that has no working link. Only the goroutine in [Joiner.Run] uses its state.
type Joiner struct {
	Radios   []Radio
	Table    anqp.ID
	Progress func() (terminal.Progress, string) // as [terminal.Terminal.Progress]
	Timeouts Timeouts
	Log      *slog.Logger

	override *override
}

// Run monitors the calls until ctx ends, and then restores the earlier network.
func (j *Joiner) Run(ctx context.Context) {
	defer j.leave(ctx)
	const slowPolls = 5
	for ctx.Err() == nil {
		if j.needsNetwork(ctx) {
			j.tryNetworks(ctx)
		} else {
			j.keepOrLeave(ctx)
			pause(ctx, slowPolls*j.Timeouts.Poll)
		}
	}
}

func pause(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}

// needsNetwork waits while the call may still get through on the current links, and reports whether it has failed to.
func (j *Joiner) needsNetwork(ctx context.Context) bool {
	for since := time.Now(); ctx.Err() == nil; pause(ctx, j.Timeouts.Poll) {
		progress, _ := j.Progress()
		waited := time.Since(since)
		switch {
		case progress >= terminal.Through:
			return false
		case progress == terminal.NoLink,
			progress == terminal.NoOffer && waited >= j.Timeouts.Link,
			waited >= j.Timeouts.Offer:
			return true
		}
	}
	return false
}

// keepOrLeave allows roaming on the joined network if it carries the call, and leaves it if the call uses another link.
func (j *Joiner) keepOrLeave(ctx context.Context) {
	switch progress, through := j.Progress(); {
	case j.override == nil || progress < terminal.Through:
	case progress == terminal.Through && through != j.override.Name:
		j.leave(ctx)
	default:
		if err := j.override.unpin(context.WithoutCancel(ctx)); err != nil {
			j.Log.Warn("the call cannot roam", "error", err)
		}
	}
}

// tryNetworks scans, and tries each network in range once.
func (j *Joiner) tryNetworks(ctx context.Context) {
	before, _ := j.Progress()
	networks, err := Scan(ctx, j.Radios)
	if err != nil && ctx.Err() == nil {
		j.Log.Warn("looking for an emergency Wi-Fi network", "error", err)
	}
	if after, _ := j.Progress(); after > before && !j.needsNetwork(ctx) {
		return
	}
	moved := false
	for _, n := range networks {
		if !n.offers() || n.Access == Closed || n.radio.isOn(ctx, n) {
			continue
		}
		settings, err := j.prepare(ctx, &n)
		if progress, _ := j.Progress(); progress >= terminal.Through || ctx.Err() != nil {
			return
		}
		if err == nil {
			moved = true
			err = j.try(ctx, n, settings)
		}
		if err == nil || ctx.Err() != nil {
			return
		}
		j.Log.Warn("this Wi-Fi network cannot be used", "ssid", n.SSID, "bssid", n.BSSID, "why", err)
	}
	if moved { // Try the earlier network again too.
		j.leave(ctx)
	}
	pause(ctx, j.Timeouts.Link)
}

// prepare returns the settings for joining n. It does everything that is possible without leaving the current network.
func (j *Joiner) prepare(ctx context.Context, n *Network) ([]string, error) {
	if n.Access == EAP {
		if err := n.Ask(ctx, j.Table); err != nil {
			return nil, err
		}
	}
	settings, err := n.settings()
	if err == nil {
		// Scan this one channel. Without a recent scan, wpa_supplicant would scan every channel before it associates.
		_ = n.radio.triggerScan(ctx, fmt.Sprint(" freq=", n.Frequency))
	}
	return settings, err
}

// try joins n, and returns an error unless the call gets through.
func (j *Joiner) try(ctx context.Context, n Network, settings []string) error {
	j.Log.Info("joining an emergency Wi-Fi network", "ssid", n.SSID, "bssid", n.BSSID, "interface", n.Interface)
	if j.override != nil && j.override.Radio != n.radio {
		j.leave(ctx)
	}
	uncancelled := context.WithoutCancel(ctx) // A half-finished change could not be undone.
	if j.override == nil {
		override, err := beginOverride(uncancelled, n.radio)
		if err != nil {
			return err
		}
		j.override = override
	}
	if err := j.override.associate(uncancelled, n.BSSID.String(), settings); err != nil {
		return err
	}
	for since := time.Now(); !n.radio.isOn(ctx, n); {
		if progress, _ := j.Progress(); progress >= terminal.Through {
			return nil
		}
		if !pause(ctx, j.Timeouts.Poll) || time.Since(since) > j.Timeouts.Association {
			return errors.New("the network does not admit this device")
		}
	}
	// The terminal may take a moment to see the new link.
	if pause(ctx, j.Timeouts.Poll) && j.needsNetwork(ctx) {
		j.override.failedBSSIDs = append(j.override.failedBSSIDs, n.BSSID.String())
		return errors.New("the network does not accept the call")
	}
	return nil
}

// leave restores the radio's earlier network, if it has joined another.
func (j *Joiner) leave(ctx context.Context) {
	if j.override == nil {
		return
	}
	if err := j.override.end(context.WithoutCancel(ctx)); err != nil {
		j.Log.Warn(fmt.Sprintf("the Wi-Fi settings may not have been restored: try `wpa_cli -i %s reconfigure`", j.override.Name), "error", err)
	} else {
		j.Log.Info("left the emergency Wi-Fi network", "interface", j.override.Name)
	}
	j.override = nil
}
