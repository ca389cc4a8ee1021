// Package wpactrl talks to the control socket of hostapd or wpa_supplicant.
package wpactrl

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"strings"
	"time"
)

const (
	// maxCommand is the longest command that hostapd reads whole.
	maxCommand   = 4095
	maxReply     = 16 << 10
	replyTimeout = 5 * time.Second
)

// ErrRefused means that the daemon answered FAIL, or does not know the command.
var ErrRefused = errors.New("refused")

// Socket is the path of one interface's control socket, such as /var/run/hostapd/wlan0. It holds no connection, so it
// stays valid when the daemon restarts. The caller must be in the daemon's network namespace.
type Socket string

// Request sends a command and returns the reply, without its last newline.
func (s Socket) Request(ctx context.Context, command string) (string, error) {
	conn, err := s.dial()
	if err != nil {
		return "", err
	}
	defer conn.Close()
	return exchange(ctx, conn, command)
}

// Do sends a command, and returns an error unless the reply is OK.
func (s Socket) Do(ctx context.Context, command string) error {
	reply, err := s.Request(ctx, command)
	if err == nil && reply != "OK" {
		return fmt.Errorf("%s: unexpected reply %.40q", verb(command), reply)
	}
	return err
}

// dial binds an abstract address: it leaves no file behind, and a daemon in a jail can answer to it.
func (s Socket) dial() (*net.UnixConn, error) {
	return net.DialUnix("unixgram", &net.UnixAddr{Name: "@emsvc-" + rand.Text()}, &net.UnixAddr{Name: string(s)})
}

func exchange(ctx context.Context, conn *net.UnixConn, command string) (string, error) {
	if len(command) > maxCommand {
		return "", fmt.Errorf("%s: longer than %d bytes", verb(command), maxCommand)
	}
	_ = conn.SetDeadline(time.Now().Add(replyTimeout)) // fails only once closed, which Write reports
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	buffer, size := make([]byte, maxReply), 0
	_, err := conn.Write([]byte(command))
	if err == nil {
		size, err = conn.Read(buffer)
	}
	reply := strings.TrimSuffix(string(buffer[:max(size, 0)]), "\n")
	switch {
	case err != nil && ctx.Err() != nil:
		err = ctx.Err()
	case strings.HasPrefix(reply, "FAIL"), reply == "UNKNOWN COMMAND":
		err = fmt.Errorf("%w (%.40s)", ErrRefused, reply)
	}
	if err != nil {
		return "", fmt.Errorf("%s: %w", verb(command), err)
	}
	return reply, nil
}

// verb names a command without its arguments, which may hold a password.
func verb(command string) string {
	name, _, _ := strings.Cut(command, " ")
	return name
}

// Fields reads the key=value lines of a reply such as that to STATUS, BSS or GET_CONFIG.
func Fields(reply string) map[string]string {
	fields := map[string]string{}
	for line := range strings.SplitSeq(reply, "\n") {
		if key, value, found := strings.Cut(line, "="); found {
			fields[key] = value
		}
	}
	return fields
}
