// Package gpsd is a client of gpsd, the GPS daemon. It reports the position when it changes, and starts no goroutines.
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
	// fixTimeout is how long a fix stays valid. After that the client reconnects, in case the connection has died.
	fixTimeout    = 10 * time.Second
	retryInterval = time.Second
	// POLL returns the last fix at once, while WATCH reports only the next one.
	request = `?WATCH={"enable":true,"json":true};?POLL;` + "\n"

	noFix, noAnswer = "has no fix", "does not answer"
)

// State is the receiver's position and health.
type State struct {
	Position location.Position // the last known position, even while there is a problem
	Problem  string            // continues "gpsd ..."; empty while there is a fix
}

// CheckAddress verifies that an address is a host and a port.
func CheckAddress(address string) error {
	host, port, err := net.SplitHostPort(address)
	if number, wrong := strconv.ParseUint(port, 10, 16); err != nil || wrong != nil || host == "" || number == 0 {
		return fmt.Errorf("%q is not a host and a port, such as \"127.0.0.1:2947\"", address)
	}
	return nil
}

// Follow connects to gpsd and calls notify with each new state, until ctx ends. It reconnects after any failure. It
// keeps no state between calls, so a task may call it again after a panic.
func Follow(ctx context.Context, address string, notify func(State)) {
	var (
		t        track
		lastSent State
	)
	update := func() {
		if t.State != lastSent && ctx.Err() == nil {
			lastSent = t.State
			notify(lastSent)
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
		case <-time.After(retryInterval):
		}
	}
}

// watch reads one connection for as long as it delivers fixes, and returns the problem that ended it.
func watch(ctx context.Context, address string, read func(line []byte) (fixed bool)) (problem string) {
	conn, err := (&net.Dialer{Timeout: fixTimeout}).DialContext(ctx, "tcp", address)
	if err != nil {
		return noAnswer
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	_ = conn.SetDeadline(time.Now().Add(fixTimeout)) // if these fail, so does the read
	_, _ = io.WriteString(conn, request)
	lines := bufio.NewScanner(conn)
	for lines.Scan() {
		if read(lines.Bytes()) {
			_ = conn.SetDeadline(time.Now().Add(fixTimeout))
		}
	}
	if errors.Is(lines.Err(), os.ErrDeadlineExceeded) {
		return noFix
	}
	return noAnswer
}
