package bpf

import (
	"bytes"
	"context"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/test/testenv"
)

func traced(t *testing.T) (d *Datapath, dir string, tracer *Tracer) {
	dir = testenv.PinDir(t)
	d = open(t, Options{PinDir: dir})
	usualSite(loopback, 99).install(t, d)
	tracer, err := Trace(dir)
	testenv.Check(t, err)
	t.Cleanup(func() { _ = tracer.Close() }) // some tests have closed it
	return d, dir, tracer
}

func TestATraceShowsEachFrameOnceAsItArrived(t *testing.T) {
	d, _, tracer := traced(t)
	hop := usualSite(loopback, 99).port.Hop
	hop.Source = childMAC
	down := func(key chain.Key) []byte {
		return bare(frame(chain.Down, parentMAC, portMAC, hopsBelow(15).Push(hop, key, connection), payload(chain.MaxPayload)))
	}
	for hook, xdp := range map[string]bool{"tc": false, "xdp": true} {
		for _, want := range []Sighting{
			{Frame: bare(upFrom(childMAC, 1, sealedType)), Outcome: "pushed_" + hook, Exit: 99},
			{Frame: down(currentKey.Key), Outcome: "popped_" + hook, Exit: loopback},
			{Frame: down(chain.Key{}), Outcome: "drop_tag"},
			{Frame: bare(linkFrom(childMAC, helloType)), Outcome: "delivered"},
			{Frame: bare(upFrom(childMAC, 1, sealedType))[:20], Outcome: "drop_truncated"},
		} {
			began := time.Now().Add(-time.Second)
			run(t, d, xdp, want.Frame)
			got, err := tracer.Next(t.Context())
			testenv.Check(t, err)
			if !bytes.Equal(got.Frame, want.Frame) || got.Outcome != want.Outcome || got.Exit != want.Exit || got.Ifindex != loopback || got.Time.Before(began) {
				t.Errorf("%s: got %+v, not %+v", hook, got, want)
			}
		}
	}
}

func TestASlowTracerMissesFramesAndStopsNone(t *testing.T) {
	d, dir, tracer := traced(t)
	if _, err := Trace(dir); err == nil || !strings.Contains(err.Error(), "already") {
		t.Errorf("a second tracer: %v", err)
	}
	long := bare(frame(chain.Up, childMAC, portMAC, hopsBelow(15), payload(chain.MaxPayload)))
	testenv.Eventually(t, "the ring is full", func() bool {
		testenv.Check(t, tracer.renew())
		for range 20 {
			if got := run(t, d, false, long).Outcome; got != "pushed" {
				t.Fatal(got)
			}
		}
		missed, err := tracer.Missed()
		return err == nil && missed > 0
	})
	testenv.Check(t, tracer.Close())

	next, err := Trace(dir)
	testenv.Check(t, err)
	defer next.Close()
	ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	if got, err := next.Next(ctx); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("the next tracer got what the last had left: %v, %v", got.Outcome, err)
	}
}

func TestADeadTracerCostsNothing(t *testing.T) {
	d, _, tracer := traced(t)
	testenv.Check(t, tracer.tracing.Put(traceUntil, uint64(kernelTime()-time.Second)))
	run(t, d, true, bare(upFrom(childMAC, 1, sealedType)))
	if n := tracer.reader.AvailableBytes(); n > 0 {
		t.Errorf("%d bytes were copied after the lease had run out", n)
	}
}
