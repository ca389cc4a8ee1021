package pona

import (
	"context"
	"errors"

	"github.com/emsvc/emsvc/internal/poll"
)

// sharingCalls is how many calls have both directions in the first loop, and so share its wake-ups.
const sharingCalls = 200

// loops carry all media. The first reads the TAP device. The second reads what
// PSAPs send once there are many calls, so that a second core can take half of the work.
type loops struct{ first, second *poll.Loop }

func (l *loops) open() (err error) {
	if l.first, err = poll.NewLoop(); err != nil {
		return err
	}
	if l.second, err = poll.NewLoop(); err != nil {
		return errors.Join(err, l.first.Close())
	}
	return nil
}

func (l *loops) forCall(inProgress int64) *poll.Loop {
	if inProgress <= sharingCalls {
		return l.first
	}
	return l.second
}

func (l *loops) close() error { return errors.Join(l.first.Close(), l.second.Close()) }

// runLoop runs a loop until ctx ends, and closes it.
func runLoop(ctx context.Context, loop *poll.Loop) error {
	context.AfterFunc(ctx, func() { _ = loop.Close() }) // Nothing is left to do about an error.
	loop.Run()
	return nil
}
