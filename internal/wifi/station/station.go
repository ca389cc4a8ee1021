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

// Patience is how long each thing is given before another network is tried.
type Patience struct {
	Link        time.Duration // on which no node offers to take the call
	Offer       time.Duration // behind which no PONA answers
	Association time.Duration
	Poll        time.Duration
}

// DefaultPatience lets a call try three false networks within the 30 s that sos waits by default.
func DefaultPatience() Patience {
	return Patience{Link: 3 * time.Second, Offer: 6 * time.Second, Association: 6 * time.Second, Poll: 100 * time.Millisecond}
}

// Joiner finds a network for a call that has none.
type Joiner struct {
	Radios   []Radio
	Table    anqp.ID
	Progress func() (terminal.Progress, string) // as [terminal.Terminal.Progress]
	Patience Patience
	Log      *slog.Logger

	visit *visit
}

// Run watches the calls until ctx ends, and then puts back the earlier network.
func (j *Joiner) Run(ctx context.Context) {
	defer j.leave(ctx)
	const slowPolls = 5
	for ctx.Err() == nil {
		if j.stranded(ctx) {
			j.seek(ctx)
		} else {
			j.settle(ctx)
			pause(ctx, slowPolls*j.Patience.Poll)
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

// stranded waits for as long as the call may yet get through as things are, and reports whether it has not.
func (j *Joiner) stranded(ctx context.Context) bool {
	for since := time.Now(); ctx.Err() == nil; pause(ctx, j.Patience.Poll) {
		switch progress, _ := j.Progress(); {
		case progress >= terminal.Through:
			return false
		case progress == terminal.NoLink, progress == terminal.NoOffer && time.Since(since) >= j.Patience.Link, time.Since(since) >= j.Patience.Offer:
			return true
		}
	}
	return false
}

// settle keeps the network that carries the call, and gives back a radio that is not needed after all.
func (j *Joiner) settle(ctx context.Context) {
	switch progress, through := j.Progress(); {
	case j.visit == nil || progress < terminal.Through:
	case progress == terminal.Through && through != j.visit.Name:
		j.leave(ctx)
	default:
		if err := j.visit.unpin(context.WithoutCancel(ctx)); err != nil {
			j.Log.Warn("the call cannot roam", "error", err)
		}
	}
}

// seek tries each network in reach once.
func (j *Joiner) seek(ctx context.Context) {
	before, _ := j.Progress()
	networks, err := Scan(ctx, j.Radios)
	if err != nil && ctx.Err() == nil {
		j.Log.Warn("looking for an emergency Wi-Fi network", "error", err)
	}
	if after, _ := j.Progress(); after > before && !j.stranded(ctx) {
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
			moved, err = true, j.try(ctx, n, settings)
		}
		if err == nil || ctx.Err() != nil {
			return
		}
		j.Log.Warn("this Wi-Fi network will not do", "ssid", n.SSID, "bssid", n.BSSID, "why", err)
	}
	if moved { // the earlier network gets its turn too
		j.leave(ctx)
	}
	pause(ctx, j.Patience.Link)
}

// prepare does all that can be done without leaving the present network.
func (j *Joiner) prepare(ctx context.Context, n *Network) ([]string, error) {
	if n.Access == EAP {
		if err := n.Ask(ctx, j.Table); err != nil {
			return nil, err
		}
	}
	settings, err := n.settings()
	if err == nil {
		// Unless it has just scanned, wpa_supplicant goes over every channel again, which only takes longer.
		_ = n.radio.sweep(ctx, fmt.Sprint(" freq=", n.Frequency))
	}
	return settings, err
}

func (j *Joiner) try(ctx context.Context, n Network, settings []string) error {
	j.Log.Info("joining an emergency Wi-Fi network", "ssid", n.SSID, "bssid", n.BSSID, "interface", n.Interface)
	if j.visit != nil && j.visit.Radio != n.radio {
		j.leave(ctx)
	}
	whole := context.WithoutCancel(ctx) // what is half done could not be undone
	if j.visit == nil {
		visit, err := beginVisit(whole, n.radio)
		if err != nil {
			return err
		}
		j.visit = visit
	}
	if err := j.visit.enter(whole, n.BSSID.String(), settings); err != nil {
		return err
	}
	for since := time.Now(); !n.radio.isOn(ctx, n); {
		if progress, _ := j.Progress(); progress >= terminal.Through {
			return nil
		}
		if !pause(ctx, j.Patience.Poll) || time.Since(since) > j.Patience.Association {
			return errors.New("it does not let us in")
		}
	}
	// The terminal may take a moment to see the new link.
	if pause(ctx, j.Patience.Poll) && j.stranded(ctx) {
		j.visit.shunned = append(j.visit.shunned, n.BSSID.String())
		return errors.New("it does not take the call")
	}
	return nil
}

func (j *Joiner) leave(ctx context.Context) {
	if j.visit == nil {
		return
	}
	if err := j.visit.end(context.WithoutCancel(ctx)); err != nil {
		j.Log.Warn(fmt.Sprintf("Wi-Fi may not be as it was: try `wpa_cli -i %s reconfigure`", j.visit.Name), "error", err)
	} else {
		j.Log.Info("left the emergency Wi-Fi network", "interface", j.visit.Name)
	}
	j.visit = nil
}
