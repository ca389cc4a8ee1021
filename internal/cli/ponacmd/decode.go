package ponacmd

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/cli"
	"github.com/emsvc/emsvc/internal/daemon/config"
	"github.com/emsvc/emsvc/internal/diag/capture"
	"github.com/emsvc/emsvc/internal/pona/conf"
	"github.com/emsvc/emsvc/internal/pona/offline"
	"github.com/emsvc/emsvc/internal/sys/ether"
)

type decode struct {
	File       string `arg:"" help:"A pcap or pcapng file, also gzipped, or - for standard input."`
	Config     string `placeholder:"FILE" help:"The PONA's configuration, to verify each hop and to name nodes and ports."`
	Full       bool   `xor:"length" help:"Show every hop and field of every frame."`
	Summary    bool   `xor:"length" help:"Show only the summary."`
	Connection string `placeholder:"ID" help:"Only the frames whose connection id starts with this prefix."`
	Ethertype  uint16 `placeholder:"0x88B5" help:"The site's Ethertype, if it is not the default and there is no --config."`
}

func (decode) Help() string {
	return "Exit 1 if the file is damaged, or has no EmSvc frame. Examples:\n\n\tpona decode call.pcapng\n" +
		"\tpona decode --config pona.toml --summary call.pcapng\n\tdumpcap -q -i eth1 -w - | pona decode -"
}

func (d decode) Run(env *cli.Env) error {
	if err := ether.CheckType(cmp.Or(d.Ethertype, chain.Ethertype)); err != nil {
		return config.Mistake(fmt.Errorf("--ethertype: %w", err))
	}
	if d.Config == "" {
		return d.read(env, chain.Ethertype, nil)
	}
	c, err := conf.Load(d.Config)
	if err != nil {
		return err
	}
	q, err := offline.Inquire(&c, env.Log)
	if err != nil {
		return err
	}
	site, err := q.Annotator()
	if err == nil {
		err = d.read(env, c.Ethertype, site)
	}
	return errors.Join(err, q.Close())
}

func (d decode) read(env *cli.Env, ethertype uint16, site *offline.Annotator) (err error) {
	file := os.Stdin
	if d.File != "-" {
		file, err = os.Open(d.File)
		if err != nil {
			return err
		}
		defer file.Close()
	}
	ethertype = cmp.Or(d.Ethertype, ethertype)
	packets, err := capture.NewReader(interruptible(env.Context, file), ethertype)
	if err != nil {
		return fmt.Errorf("%s: %w", file.Name(), err)
	}
	summary := capture.NewSummary()
	p, readErr := packets.Next()
	for ; readErr == nil; p, readErr = packets.Next() {
		if !strings.HasPrefix(p.Connection, strings.TrimPrefix(strings.ToLower(d.Connection), "0x")) {
			continue
		}
		if site != nil {
			site.Annotate(p.Wire, p.Hops)
		}
		newChain := summary.Add(p)
		if !d.Summary {
			if err := env.Print(decodedFrame{p, d.Full, newChain}); err != nil {
				return err
			}
		}
	}
	summary.Packets, summary.Unsupported = packets.Packets, packets.Unsupported
	switch err := env.Print(captureSummary{summary}); {
	case err != nil:
		return err
	case !errors.Is(readErr, io.EOF) && env.Context.Err() == nil:
		return fmt.Errorf("%s: %w", file.Name(), readErr)
	case summary.Frames == 0 && d.Connection != "":
		return fmt.Errorf("%s has no frame of connection %.16q", file.Name(), d.Connection)
	case summary.Frames == 0:
		return fmt.Errorf("%s has no EmSvc frame with Ethertype %#04x", file.Name(), ethertype)
	}
	return nil
}

// interruptible returns a reader that ends at Ctrl-C even while a pipe is silent, so that the summary is still printed.
func interruptible(ctx context.Context, in io.Reader) io.Reader {
	r, w := io.Pipe()
	context.AfterFunc(ctx, func() { _ = w.Close() }) // Closing a pipe cannot fail.
	go func() {
		_, err := io.Copy(w, in)
		_ = w.CloseWithError(err)
	}()
	return r
}

type decodedFrame struct {
	capture.Packet
	full, newChain bool
}

func (d decodedFrame) Print(out io.Writer) error {
	lines := []string{d.String()}
	if d.full {
		lines = append(lines, d.Details()...)
	} else if d.newChain {
		for _, hop := range d.Hops {
			lines = append(lines, "hop "+hop.String())
		}
	}
	_, err := fmt.Fprintln(out, strings.Join(lines, "\n    "))
	return err
}

type captureSummary struct {
	*capture.Summary `json:"summary"`
}
