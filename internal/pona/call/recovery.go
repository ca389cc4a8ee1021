package call

import (
	"context"
	"errors"
	"time"

	"github.com/emsvc/emsvc/internal/pona/health"
	"github.com/emsvc/emsvc/sip"
)

const (
	// mediaTimeout is how long the PSAP's RTP has to show that a dialog still leads here.
	mediaTimeout = 700 * time.Millisecond
	// reclaimTimeout is for the re-INVITE that is sent otherwise. After that time, a new call is quicker.
	reclaimTimeout = 1500 * time.Millisecond
)

// recovery checks that both ends still have a call that has changed process. The session's lock guards it.
type recovery struct {
	call *call
	// terminalSeen is when the terminal last authenticated, after a restart or a time with another PONA.
	terminalSeen time.Time
	// verifying is set while a goroutine finds out whether the PSAP still has the dialog.
	verifying bool
	// silentSince is the start of the PSAP's last silence that led to such a check.
	silentSince time.Time
}

// terminalHasLostCall reports whether the terminal of a resumed call is there, but does not confirm the call.
func (r *recovery) terminalHasLostCall(now time.Time) bool {
	c := r.call
	seen := r.terminalSeen
	return c.state == resuming && !seen.IsZero() && now.Sub(seen) > absentAfter
}

// verifyDialog makes sure, in the background, that the PSAP's side of the call leads to this PONA too.
func (r *recovery) verifyDialog(now time.Time) {
	c := r.call
	if c.state != active || c.kind == testCall || r.verifying {
		return
	}
	dialog := c.dialog
	r.verifying = true
	c.session.spawn(func() {
		err := r.reclaim(dialog, now)
		c.withLock(func(time.Time) {
			r.verifying = false
			if errors.Is(err, sip.ErrGone) && c.dialog == dialog {
				c.redial(dialog.Dialog().CallID, err)
			}
		})
	})
}

// verifyDialogIfSilent checks the dialog once for each silence of the PSAP.
// Another PONA may have taken the dialog over, or ended it, without this one hearing of that.
func (r *recovery) verifyDialogIfSilent(now time.Time) {
	c := r.call
	s := c.session
	if !s.Cluster.Configured() || c.dialog == nil || c.sent.held || s.silence(now, c.started) > time.Second {
		return
	}
	heard := c.media.Heard()
	if !heard.IsZero() && now.Sub(heard) > 2*mediaTimeout && !heard.Equal(r.silentSince) {
		r.silentSince = heard
		r.verifyDialog(now)
	}
}

// reclaim sends a re-INVITE that brings the dialog here, unless the PSAP's RTP shows that it is here. It runs without the lock.
func (r *recovery) reclaim(dialog Dialog, since time.Time) error {
	c := r.call
	fromAnotherPONA := dialog.Displaced()
	if !fromAnotherPONA {
		select {
		case <-time.After(mediaTimeout):
		case <-c.ctx.Done():
			return nil
		}
		if c.media.Heard().After(since.Add(mediaTimeout / 2)) {
			return nil
		}
	}
	ctx, cancel := context.WithTimeout(c.ctx, reclaimTimeout)
	defer cancel()
	err := dialog.Reclaim(ctx)
	if err == nil && fromAnotherPONA {
		c.session.Health.Count(health.CallTakenOver)
	} else if !fromAnotherPONA && time.Since(c.media.Heard()) < mediaTimeout {
		return nil // The PSAP was only slow.
	}
	return err
}
