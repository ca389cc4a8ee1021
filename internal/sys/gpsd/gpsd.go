// Package gpsd follows the position that a gpsd reports.
package gpsd

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"strconv"
	"time"

	"github.com/emsvc/emsvc/location"
)

const (
	// patience is how long a fix lasts. After that we connect anew, in case it is the connection that died.
	patience = 10 * time.Second
	retry    = time.Second
	// The poll brings the last fix at once, where the watch waits for the next.
	request = `?WATCH={"enable":true,"json":true};?POLL;` + "\n"

	noFix, noAnswer = "has no fix", "does not answer"
)

// State is what is known.
type State struct {
	Position location.Position // the last, even while there is a problem
	Problem  string            // continues "gpsd ..."; empty while there is a fix
}

// CheckAddress refuses what is not a host and a port.
func CheckAddress(address string) error {
	host, port, err := net.SplitHostPort(address)
	if number, wrong := strconv.ParseUint(port, 10, 16); err != nil || wrong != nil || host == "" || number == 0 {
		return fmt.Errorf("%q is not a host and a port, such as \"127.0.0.1:2947\"", address)
	}
	return nil
}

// Follow calls tell with each new state, until ctx ends.
func Follow(ctx context.Context, address string, tell func(State)) {
	var (
		t    track
		told State
	)
	update := func() {
		if t.State != told && ctx.Err() == nil {
			told = t.State
			tell(told)
		}
	}
	for {
		t.Problem = watch(ctx, address, func(line []byte) bool {
			defer update()
			return t.read(time.Now(), line)
		})
		update()
		select {
		case <-ctx.Done():
			return
		case <-time.After(retry):
		}
	}
}

// watch reads one connection for as long as it brings fixes, and returns what ended it.
func watch(ctx context.Context, address string, read func(line []byte) (fixed bool)) (problem string) {
	conn, err := (&net.Dialer{Timeout: patience}).DialContext(ctx, "tcp", address)
	if err != nil {
		return noAnswer
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	_ = conn.SetDeadline(time.Now().Add(patience)) // if these fail, so does the read
	_, _ = io.WriteString(conn, request)
	lines := bufio.NewScanner(conn)
	for lines.Scan() {
		if read(lines.Bytes()) {
			_ = conn.SetDeadline(time.Now().Add(patience))
		}
	}
	if errors.Is(lines.Err(), os.ErrDeadlineExceeded) {
		return noFix
	}
	return noAnswer
}
