// Package progress draws a progress bar on a terminal, for commands that take long.
package progress

import (
	"fmt"
	"io"
	"os"
	"strings"

	"golang.org/x/sys/unix"
)

const width = 30

// Bar is a progress bar, which redraws one line.
type Bar struct {
	out   io.Writer // It is nil if the output is not a terminal.
	shown string
}

// On returns a bar that draws on file. The bar writes nothing unless file is a terminal.
func On(file *os.File) *Bar {
	if _, err := unix.IoctlGetTermios(int(file.Fd()), unix.TCGETS); err != nil {
		return &Bar{}
	}
	return &Bar{out: file}
}

// Show draws the name of a stage, and the share of it that is done, from 0 to 1.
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
