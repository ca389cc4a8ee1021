package bpf

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/ringbuf"
	"golang.org/x/sys/unix"
)

// traceLease is how long the kernel goes on copying frames for a tracer that has died or stalled.
const traceLease = 3 * time.Second

// Sighting is a frame as it arrived, and what became of it.
type Sighting struct {
	Time    time.Time
	Ifindex int
	VLAN    uint16 // of a tag that the kernel has taken out of Frame
	Frame   []byte // from the Ethernet header on
	Outcome string // the name of its [Counter]
	Exit    int    // the ifindex that it left by, or 0
}

// Tracer copies the frames that a pinned datapath handles, whether or not its daemon runs. A datapath can have one
// tracer at a time.
type Tracer struct {
	lock               *os.File
	tracing, sightings *ebpf.Map
	reader             *ringbuf.Reader
	started, renewed   time.Duration // on the kernel's clock
	epoch              time.Time     // when that clock read zero
}

// Trace starts to watch the datapath pinned in dir.
func Trace(dir string) (*Tracer, error) {
	t := new(Tracer)
	err := t.open(&pins{dir: dir})
	if errors.Is(err, os.ErrNotExist) {
		err = fmt.Errorf("no datapath is pinned in %s: start the daemon, or check pin_dir", dir)
	}
	if err != nil {
		return nil, errors.Join(explain(err), t.Close())
	}
	return t, nil
}

func (t *Tracer) open(p *pins) (err error) {
	t.lock, err = os.Open(p.maps())
	if err != nil {
		return err
	}
	if unix.Flock(int(t.lock.Fd()), unix.LOCK_EX|unix.LOCK_NB) != nil {
		return fmt.Errorf("%s is being traced already: stop the other trace first", p.dir)
	}
	if netns, err := currentNetns(); err != nil || !exists(filepath.Join(p.dir, netns)) {
		return errors.Join(err, fmt.Errorf("pin directory %s is attached in another network namespace: run this there", p.dir))
	}
	t.tracing, err = ebpf.LoadPinnedMap(filepath.Join(p.maps(), datapathMapTracing), nil)
	if err != nil {
		return err
	}
	t.sightings, err = ebpf.LoadPinnedMap(filepath.Join(p.maps(), datapathMapSightings), nil)
	if err != nil {
		return err
	}
	t.reader, err = ringbuf.NewReader(t.sightings)
	if err != nil {
		return err
	}
	t.started = kernelTime()
	t.epoch = time.Now().Add(-t.started)
	return errors.Join(t.tracing.Put(traceLost, uint64(0)), t.renew())
}

func kernelTime() time.Duration {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &now) // every kernel has this clock
	return time.Duration(now.Nano())
}

func (t *Tracer) renew() error {
	now := kernelTime()
	if now-t.renewed < traceLease/3 {
		return nil
	}
	t.renewed = now
	return t.tracing.Put(traceUntil, uint64(now+traceLease))
}

// Next waits for the next frame, or for the end of the context.
func (t *Tracer) Next(ctx context.Context) (Sighting, error) {
	defer context.AfterFunc(ctx, func() { _ = t.reader.Flush() })() // it fails only once closed
	for ctx.Err() == nil {
		if err := t.renew(); err != nil {
			return Sighting{}, err
		}
		t.reader.SetDeadline(time.Now().Add(traceLease / 3))
		record, err := t.reader.Read()
		if errors.Is(err, os.ErrDeadlineExceeded) || errors.Is(err, ringbuf.ErrFlushed) {
			continue
		} else if err != nil {
			return Sighting{}, err
		}
		// An earlier tracer may have left some unread.
		if at := time.Duration(binary.NativeEndian.Uint64(record.RawSample)); at >= t.started {
			return readSighting(t.epoch.Add(at), record.RawSample), nil
		}
	}
	return Sighting{}, ctx.Err()
}

func readSighting(at time.Time, raw []byte) Sighting {
	s := Sighting{
		Time: at, Ifindex: int(binary.NativeEndian.Uint32(raw[8:])), Exit: int(binary.NativeEndian.Uint32(raw[12:])),
		VLAN: binary.NativeEndian.Uint16(raw[16:]), Frame: raw[sightingFrameAt:],
	}
	outcome := binary.NativeEndian.Uint32(raw[20:])
	s.Outcome = fmt.Sprint("outcome_", outcome)
	if outcome < uint32(len(outcomes)) { // Otherwise the datapath is newer than this program.
		s.Outcome = outcomes[outcome].Name
	}
	return s
}

// Missed returns roughly how many frames arrived faster than the tracer read them. The datapath still handled them.
func (t *Tracer) Missed() (frames uint64, err error) {
	err = t.tracing.Lookup(traceLost, &frames)
	return frames, err
}

// Close ends the trace.
func (t *Tracer) Close() (err error) {
	if t.reader != nil {
		err = errors.Join(t.tracing.Put(traceUntil, uint64(0)), t.reader.Close())
	}
	if t.lock != nil {
		err = errors.Join(err, t.tracing.Close(), t.sightings.Close(), t.lock.Close())
	}
	return err
}
