// Package trace implements the trace command of both daemons, which prints the frames that the datapath handles and its
// verdict on each.
package trace

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"path"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/emsvc/emsvc/bpf"
	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/cli"
	"github.com/emsvc/emsvc/internal/daemon/config"
	"github.com/emsvc/emsvc/internal/diag/dissect"
)

// Flags choose the frames, and say when to stop.
type Flags struct {
	Port       string        `placeholder:"NAME" help:"Only frames that come in or leave by this interface. It may be a pattern."`
	Kind       []string      `enum:"up,down,link" placeholder:"up,down,link" help:"Only these kinds. Calls are up and down."`
	Connection string        `placeholder:"ID" help:"Only connections whose id starts with this."`
	Dropped    bool          `help:"Only frames that are dropped."`
	Count      uint          `placeholder:"N" help:"Stop after this many frames."`
	Duration   time.Duration `placeholder:"10s" help:"Stop after this long."`
}

// Line is one frame and its verdict.
type Line struct {
	Time        time.Time     `json:"time"`
	Port        string        `json:"port"`
	VLAN        uint16        `json:"vlan"`
	Source      chain.MAC     `json:"source"`
	Destination chain.MAC     `json:"destination"`
	Verdict     string        `json:"verdict"`
	Exit        string        `json:"exit,omitempty"`
	Frame       dissect.Frame `json:"frame"`
}

// Print writes it on one line.
func (l Line) Print(w io.Writer) error {
	ports := l.Port
	if l.VLAN != 0 {
		ports += fmt.Sprint(" vlan ", l.VLAN)
	}
	if l.Exit != "" {
		ports += " > " + l.Exit
	}
	_, err := fmt.Fprintf(w, "%s %-14s %-14s from %s %s\n", l.Time.Format("15:04:05.000000"), ports, l.Verdict, l.Source, l.Frame)
	return err
}

// Follow prints the frames that the datapath in pinDir handles. It fails if no frame matched the flags.
func (f Flags) Follow(env *cli.Env, pinDir string) (err error) {
	if _, err := path.Match(f.Port, ""); err != nil {
		return config.Mistake(fmt.Errorf("--port %q: %w", f.Port, err))
	}
	tracer, err := bpf.Trace(pinDir)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, tracer.Close()) }()
	env.Log.Info("tracing", "pin_dir", pinDir)
	ctx := env.Context
	if f.Duration > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, f.Duration)
		defer cancel()
	}
	shown, err := f.show(ctx, env, tracer)
	if missed, _ := tracer.Missed(); missed > 0 {
		env.Log.Warn("frames came faster than they could be shown; they were handled all the same", "missed", missed)
	}
	if err == nil && shown == 0 {
		return errors.New("no such frame was seen")
	}
	return err
}

func (f Flags) show(ctx context.Context, env *cli.Env, tracer *bpf.Tracer) (shown uint, err error) {
	names := interfaceNames{}
	for err == nil && (f.Count == 0 || shown < f.Count) {
		seen, failure := tracer.Next(ctx)
		if failure != nil && ctx.Err() != nil {
			break
		} else if failure != nil {
			return shown, failure
		}
		if line := describe(seen, names); f.wants(line) {
			shown++
			err = env.Print(line)
		}
	}
	return shown, err
}

func (f Flags) wants(l Line) bool {
	in, _ := path.Match(f.Port, l.Port)
	out, _ := path.Match(f.Port, l.Exit)
	return (f.Port == "" || in || out && l.Exit != "") &&
		(len(f.Kind) == 0 || slices.Contains(f.Kind, l.Frame.Kind)) &&
		strings.HasPrefix(l.Frame.Connection, strings.ToLower(f.Connection)) &&
		(!f.Dropped || strings.HasPrefix(l.Verdict, "drop_"))
}

// describe decodes a traced frame. The Ethernet header is always complete, because the datapath has matched its
// Ethertype.
func describe(seen bpf.Sighting, names interfaceNames) Line {
	l := Line{
		Time: seen.Time, Port: names.of(seen.Ifindex), VLAN: seen.VLAN, Verdict: seen.Outcome, Exit: names.of(seen.Exit),
		Destination: chain.MAC(seen.Frame), Source: chain.MAC(seen.Frame[6:]),
	}
	fromType := seen.Frame[12:]
	if binary.BigEndian.Uint16(fromType) == unix.ETH_P_8021Q {
		l.VLAN, fromType = binary.BigEndian.Uint16(fromType[2:])&0x0FFF, fromType[4:]
	}
	l.Frame = dissect.Bytes(fromType[2:])
	return l
}

type interfaceNames map[int]string

func (names interfaceNames) of(ifindex int) string {
	if _, known := names[ifindex]; !known && ifindex != 0 {
		names[ifindex] = "#" + strconv.Itoa(ifindex)
		if found, err := net.InterfaceByIndex(ifindex); err == nil {
			names[ifindex] = found.Name
		}
	}
	return names[ifindex]
}
