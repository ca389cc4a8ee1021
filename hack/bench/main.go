// Bench measures EmSvc beside the alternatives, in network namespaces of its own.
// Run it as root. docs/reference/performance.md gives the method and figures.
package main

import (
	"flag"
	"fmt"
	"io"
	"os"
	"runtime"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/emsvc/emsvc/hack/bench/datapath"
	"github.com/emsvc/emsvc/hack/bench/setup"
	"github.com/emsvc/emsvc/hack/bench/speech"
)

// part is one benchmark. If run is given zero rounds, it uses its own default number.
type part struct {
	name, about string
	run         func(out io.Writer, rounds int) error
}

var parts = []part{
	{"forward", "pushes and pops, beside the Linux bridge and a bare XDP redirect", datapath.Forward},
	{"cores", "two cores beside one", datapath.Cores},
	{"frame", "nanoseconds and instructions of the programs alone", datapath.Frame},
	{"tcp", "other traffic through a bridge that has the relay", datapath.TCP},
	{"media", "CPU time for a packet of speech, beside rtpengine", speech.Packet},
	{"calls", "loss, delay and memory with 100 and 1,000 calls", speech.Calls},
	{"setup", "time and CPU time for a call's set-up, beside Kamailio", setup.Compare},
	{"burst", "100 and 1,000 set-ups in one second", setup.Burst},
	{"overload", "speech at a full PONA, under a flood of set-ups", setup.Overload},
	{"bindings", "memory, disk, start and callbacks with 10,000 and 100,000 bindings", setup.Bindings},
	{"relays", "control traffic, CPU and commands with 1,000 and 10,000 relays", setup.Relays},
	{soak, "whether a PONA grows as calls come and go; it runs only when named", speech.Soak},
}

// soak names the one part that runs only when the command line names it.
const soak = "soak"

func main() {
	rounds := flag.Int("rounds", 0, "how many paired rounds to run, in place of each part's own number")
	flag.Usage = usage
	flag.Parse()
	var chosen []part
	for _, p := range parts {
		byDefault := flag.NArg() == 0 && p.name != soak
		if byDefault || slices.Contains(flag.Args(), p.name) {
			chosen = append(chosen, p)
		}
	}
	if *rounds < 0 || len(chosen) < flag.NArg() {
		usage()
		os.Exit(2)
	}
	var system unix.Utsname
	_ = unix.Uname(&system) // It fails only for a bad pointer.
	fmt.Printf("Linux %s, %s, %d cores\n", unix.ByteSliceToString(system.Release[:]), runtime.GOARCH, runtime.NumCPU())
	for _, p := range chosen {
		if err := p.run(os.Stdout, *rounds); err != nil {
			fmt.Fprintf(os.Stderr, "bench: %s: %v\n", p.name, err)
			os.Exit(1)
		}
	}
}

func usage() {
	fmt.Fprintln(os.Stderr, "usage: go run ./hack/bench [-rounds N] [-soak DURATION] [PART...]")
	for _, p := range parts {
		fmt.Fprintf(os.Stderr, "  %-8s %s\n", p.name, p.about)
	}
	flag.PrintDefaults()
}
