// Package datapath measures the BPF programs beside the Linux bridge and a bare XDP redirect.
package datapath

import (
	"cmp"
	"errors"
	"fmt"
	"io"

	"github.com/emsvc/emsvc/hack/bench/paired"
)

const defaultRounds = 101

// contender is one of the forwarders or configurations that a comparison measures.
type contender struct {
	name  string
	carry func(n int) error // It fails unless all n frames or bytes arrived.
	// prepare and check come before and after a turn. They are not timed, and may be nil.
	prepare, check func() error
	// attach, if set, attaches a program for one turn. The detach function is called even after an error.
	attach func() (detach func() error, err error)
}

// comparison measures contenders under the same load. The load is small, so that the speed of the machine does not
// change within a round.
type comparison struct {
	title   string
	unit    string
	perUnit float64 // This is the number of frames or bytes in one unit.
	load    int
	build   func(*resources) ([]contender, []paired.Ratio, error)
}

func compare(out io.Writer, rounds int, comparisons ...comparison) error {
	for _, c := range comparisons {
		if err := c.run(out, cmp.Or(rounds, defaultRounds)); err != nil {
			return fmt.Errorf("%s: %w", c.title, err)
		}
	}
	return nil
}

func (c comparison) run(out io.Writer, rounds int) error {
	var l resources
	defer l.close()
	contenders, ratios, err := c.build(&l)
	if err != nil {
		return err
	}
	series := make([]paired.Series, len(contenders))
	err = onCore(lastCore, func() error {
		clock, err := openCPUClock()
		if err != nil {
			return err
		}
		l.closeLater(clock)
		return paired.Rotate(rounds, len(contenders), func(i int) error {
			rate, err := contenders[i].rate(clock, c.load)
			series[i] = paired.Series{Name: contenders[i].name, Values: append(series[i].Values, rate/c.perUnit)}
			return wrapError(contenders[i].name, err)
		})
	})
	if err != nil {
		return err
	}
	return paired.Table{Title: c.title, Unit: c.unit + " per CPU second", Series: series, Ratios: ratios}.Print(out)
}

// wrapError prefixes an error with a name. It returns nil for nil.
func wrapError(name string, err error) error {
	if err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	return nil
}

func (c contender) rate(clock cpuClock, load int) (perCPUSecond float64, err error) {
	if c.attach != nil {
		detach, attachErr := c.attach()
		defer func() { err = errors.Join(err, detach()) }()
		if attachErr != nil {
			return 0, attachErr
		}
	}
	if c.prepare != nil {
		if err := c.prepare(); err != nil {
			return 0, err
		}
	}
	// This warms the CPU's caches, which hold another contender's data after the previous turn.
	if err := c.carry(load / 8); err != nil {
		return 0, err
	}
	spent, err := clock.time(func() error { return c.carry(load) })
	if err == nil && c.check != nil {
		err = c.check()
	}
	return float64(load) / spent.Seconds(), err
}
