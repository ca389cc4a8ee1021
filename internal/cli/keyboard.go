package cli

import (
	"bufio"
	"os"
	"os/signal"
	"syscall"

	"golang.org/x/sys/unix"
)

// ignoreJobControl keeps a call from being stopped when a background job reads the terminal, or writes to a closed pipe.
func ignoreJobControl() { signal.Ignore(syscall.SIGTTIN, syscall.SIGTTOU, syscall.SIGPIPE) }

// Keyboard returns a channel of the lines that are typed on standard input.
func Keyboard() <-chan string {
	ignoreJobControl()
	typed := make(chan string)
	go func() {
		for lines := bufio.NewScanner(os.Stdin); lines.Scan(); {
			typed <- lines.Text()
		}
	}()
	return typed
}

// Keys returns a channel of the characters on standard input, as they are typed and without waiting for Enter. If live
// is true, standard input is a terminal, and its echo is off until restore is called.
func Keys() (typed <-chan string, live bool, restore func()) {
	ignoreJobControl()
	fd, keys := int(os.Stdin.Fd()), make(chan string)
	restore = func() {}
	foreground, _ := unix.IoctlGetInt(fd, unix.TIOCGPGRP) // The result is 0 if standard input is not a terminal.
	if original, err := unix.IoctlGetTermios(fd, unix.TCGETS); err == nil && foreground == unix.Getpgrp() {
		raw := *original
		raw.Lflag &^= unix.ICANON | unix.ECHO // Ctrl-C still sends a signal.
		raw.Cc[unix.VMIN], raw.Cc[unix.VTIME] = 1, 0
		live = unix.IoctlSetTermios(fd, unix.TCSETS, &raw) == nil
		restore = func() { _ = unix.IoctlSetTermios(fd, unix.TCSETS, original) } // The terminal may have been closed.
	}
	go func() {
		const maxChunk = 256
		var text []rune
		for in := bufio.NewReader(os.Stdin); ; {
			key, _, err := in.ReadRune()
			if err != nil {
				return
			}
			text = append(text, key)
			if in.Buffered() == 0 || len(text) == maxChunk {
				keys <- string(text)
				text = nil
			}
		}
	}()
	return keys, live, restore
}
