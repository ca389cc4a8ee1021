// Package progress shows how far a long command has come, to somebody who is watching.
package progress

import (
	"fmt"
	"io"
	"os"
	"strings"

	"golang.org/x/sys/unix"
)

const width = 30

// Bar is one line that is drawn over and over.
type Bar struct {
	out   io.Writer // nil if nobody is watching
	shown string
}

// On draws on a terminal, and writes nothing to a file or a pipe.
func On(file *os.File) *Bar {
	if _, err := unix.IoctlGetTermios(int(file.Fd()), unix.TCGETS); err != nil {
		return &Bar{}
	}
	return &Bar{out: file}
}

// Show says what share of a stage is done.
func (b *Bar) Show(stage string, share float64) {
	percent := min(max(int(100*share), 0), 100)
	line := fmt.Sprintf("[%-*s] %3d%% %.40s", width, strings.Repeat("#", percent*width/100), percent, stage)
	if b.out != nil && line != b.shown {
		b.shown = line
		fmt.Fprint(b.out, "\r", line, "\x1b[K")
	}
}

// Clear leaves the line empty for the result.
func (b *Bar) Clear() {
	if b.shown != "" {
		b.shown = ""
		fmt.Fprint(b.out, "\r\x1b[K")
	}
}
