package pona

import (
	"context"
	"errors"
	"fmt"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/daemon/sdnotify"
	"github.com/emsvc/emsvc/internal/daemon/task"
	"github.com/emsvc/emsvc/internal/node"
	"github.com/emsvc/emsvc/internal/pona/call"
	"github.com/emsvc/emsvc/internal/sys/poll"
	"github.com/emsvc/emsvc/internal/voip/rtpbridge"
	"github.com/emsvc/emsvc/internal/voip/sipmedia"
)

// sharingCalls is how many calls have both directions in the first loop, and so share its wake-ups.
const sharingCalls = 200

// dataPlane is the real [DataPlane]. Two loops carry all media. The first reads the TAP device. The second
// reads what PSAPs send once there are many calls, so that a second core can take half of the work.
type dataPlane struct {
	tap           *node.TAP
	first, second *poll.Loop
}

func openDataPlane(tap *node.TAP) (*dataPlane, error) {
	first, err := poll.NewLoop()
	if err != nil {
		return nil, err
	}
	second, err := poll.NewLoop()
	if err != nil {
		return nil, errors.Join(err, first.Close())
	}
	return &dataPlane{tap, first, second}, nil
}

func (d *dataPlane) Tasks(receive func(f chain.Frame, behind bool)) []task.Task {
	return []task.Task{
		{Name: "frames", Critical: true, Run: func(ctx context.Context) error { return d.serveFrames(ctx, receive) }},
		{Name: "media", Critical: true, Run: task.Loop(func(ctx context.Context) { runLoop(ctx, d.second) })},
	}
}

// serveFrames runs the first loop until ctx ends, or the TAP device breaks.
func (d *dataPlane) serveFrames(ctx context.Context, receive func(f chain.Frame, behind bool)) error {
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	err := d.tap.Serve(d.first, receive, stop)
	if err == nil {
		runLoop(ctx, d.first)
		err = context.Cause(ctx)
	}
	return fmt.Errorf("reading the TAP device: %w", err)
}

// runLoop runs a loop until ctx ends, and closes it.
func runLoop(ctx context.Context, loop *poll.Loop) {
	context.AfterFunc(ctx, func() { _ = loop.Close() }) // Nothing is left to do about an error.
	loop.Run()
}

func (d *dataPlane) Loops() []sdnotify.Watch {
	return []sdnotify.Watch{d.first.Progress.Watch("calls' frames"), d.second.Progress.Watch("calls' media")}
}

func (d *dataPlane) Send(f chain.Frame) error { return d.tap.Send(f) }

func (d *dataPlane) OpenMedia(c rtpbridge.Config, callsInProgress int64) (call.MediaSession, error) {
	c.Loop = d.first
	if callsInProgress > sharingCalls {
		c.Loop = d.second
	}
	opened, err := sipmedia.New(c)
	if err != nil {
		return nil, err
	}
	return opened, nil
}
